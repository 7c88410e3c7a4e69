"""The workflow's jobs, and the files that each experiment ends in."""

import hashlib
import importlib.util
from pathlib import Path
from typing import Any

from experiments.config import HERE, Settings

PAPER_SYSTEMS = ("gaussian", "haar", "walsh", "walsh-bitmask")
# Named here, and in this order, because a job deals its seeds to them in turn.
COMPARED_SYSTEMS = ("gaussian", "haar", "walsh", "walsh-bitmask", "rademacher", "walsh-bch")

_PART_PATHS = 2**18  # a job's share of a long run: what an interruption can lose

# For each experiment, its figures and its tables.
OUTPUTS: dict[str, tuple[list[str], list[str]]] = {
    "means": (["A1", "A2"], []),
    "cases": ([f"{letter}{case}" for case in (1, 2) for letter in "BDEFG"], ["C1", "C2", "times"]),
    "passage": (["H3", "I3", "J3", "K3"], ["regressions"]),
    "theorems": (["weak_order", "fourth_power"], ["weak_order"]),
    "beyond": (["bias", "error_against_time", "lattice", "sampling"], ["bias"]),
    "huge": (["cost_against_dimension"], ["cost_against_dimension"]),
}

Job = dict[str, Any]  # "run" names a function of experiments.runs; the rest are its arguments


def jobs(s: Settings) -> dict[str, dict[str, Job]]:
    """By experiment, then by name."""
    parts = -(-s["paths"] // _PART_PATHS)
    passage = {"run": "passage", "steps": s["steps"], "trials": s["trials"]}
    return {
        "means": {
            f"case{case}": {
                "run": "running_means",
                "case": case,
                "dim": 100,
                "steps": 32,
                "paths": s["paths"],
            }
            for case in (1, 2)
        },
        "cases": {
            f"case{case}-d{dim}-part{part}": {
                "run": "case",
                "case": case,
                "dim": dim,
                "steps": s["steps"],
                "paths": len(range(part, s["paths"], parts)),
            }
            for case in (1, 2)
            for dim in s["dims"]
            for part in range(parts)
        },
        "passage": {
            **{
                f"d{dim}": {**passage, "varied": "dim", "dim": dim, "epsilon": s["epsilon"]}
                for dim in s["dims"]
            },
            **{
                f"e{e}": {**passage, "varied": "epsilon", "dim": 32, "epsilon": e}
                for e in s["epsilons"]
            },
        },
        "theorems": {
            "order": {"run": "weak_order", "dim": 3, "paths": s["order_paths"]},
            "fourth": {"run": "fourth_power", "steps": 4, "paths": s["paths"]},
        },
        "beyond": {
            "bias": {"run": "bias", "dims": s["bias_dims"], "paths": s["bias_paths"]},
            "time": {"run": "error_against_time", "dim": 256, "paths": 4 * s["bias_paths"]},
            "lattice": {"run": "lattice", "paths": s["paths"]},
            "sampling": {"run": "sampling", "dim": 32, "steps": 64, "paths": 64 * s["bias_paths"]},
        },
        "huge": {"cost": {"run": "cost", "largest_dim": s["largest_dim"]}},
    }


def _digest(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:16]


def simulation_digest() -> str:
    """A rule parameter, so that editing the library or a run makes its results stale."""
    spec = importlib.util.find_spec("cyem")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("cyem is not installed; run `make install` first")
    folders = Path(spec.origin).parent, HERE / "runs"
    # The binaries, not their sources: a run between an edit and the rebuild uses the old ones.
    suffixes = (".py", ".h", ".so")
    return _digest([f for folder in folders for f in folder.rglob("*") if f.suffix in suffixes])


def drawing_digest() -> str:
    return _digest([*HERE.glob("plots/*.py"), HERE / "exact.py"])
