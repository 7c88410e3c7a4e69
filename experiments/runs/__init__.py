"""The simulations. Each takes a source of seeds and its parameters, and yields rows."""

import platform
import warnings
from pathlib import Path
from typing import Any

import cyem
from experiments.records import Record
from experiments.runs import beyond, huge, paper, theorems
from experiments.runs.tools import seeds

_RUNS: dict[str, Any] = {
    function.__name__: function
    for function in (
        paper.running_means,
        paper.case,
        paper.passage,
        theorems.weak_order,
        theorems.fourth_power,
        beyond.bias,
        beyond.error_against_time,
        beyond.lattice,
        beyond.sampling,
        huge.cost,
    )
}


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def run(run: str, name: str, seed: int, **parameters: Any) -> Record:
    with warnings.catch_warnings():
        # Figures A and the bias studies take too few steps knowingly.
        warnings.simplefilter("ignore", cyem.BiasWarning)
        rows = list(_RUNS[run](seeds(seed, name), **parameters))
    return {
        "run": run,
        "name": name,
        "parameters": parameters,
        "seed": seed,
        "version": cyem.__version__,
        "cpu": cpu_name(),
        "cpu_level": cyem.CPU_LEVEL,
        "rows": rows,
    }
