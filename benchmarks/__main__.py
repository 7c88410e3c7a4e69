"""Runs the benchmark suites, one after another. Keep the machine otherwise idle."""

import argparse
import importlib
import shutil
from pathlib import Path

import cyem
from benchmarks import report
from experiments.runs import cpu_name

SUITES = ("field", "kernels", "models", "scale")
ROOT = Path(__file__).parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--rounds", type=int, default=7, help="timed calls of each contender")
    parser.add_argument("--docs", action="store_true", help="also rewrite docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is named {min(unknown)!r}; choose from {', '.join(SUITES)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")

    folder = ROOT / "results" / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.suites or SUITES:
        text = importlib.import_module(f"benchmarks.{name}").run(arguments.rounds, folder)
        command = f"python -m benchmarks {name} --rounds {arguments.rounds}"
        text += f"\n\nFrom `{command}` on {cpu_name()}, {cyem.CPU_LEVEL}."
        (folder / f"{name}.md").write_text(text + "\n")
        print(text, end="\n\n", flush=True)
        if arguments.docs:
            report.replace_block(ROOT / "docs" / "performance.md", name, text)
            if name == "field":
                shutil.copy(folder / "field.png", ROOT / "docs")


if __name__ == "__main__":
    main()
