"""Runs the benchmark suites, one after another. Keep the machine otherwise idle."""

import argparse
import importlib
import shutil
from pathlib import Path

import cyem
from benchmarks import report
from experiments.runs import cpu_name

ROOT = Path(__file__).parent.parent
# Found by reading, since importing a suite may import its peers.
SUITES = sorted(
    file.stem if file.stem != "__init__" else file.parent.name
    for pattern in ("benchmarks/[a-z]*.py", "benchmarks/*/__init__.py")
    for file in ROOT.glob(pattern)
    if "\ndef run(rounds" in file.read_text()
)


def _publish(name: str, text: str, folder: Path) -> None:
    """Into the page that has the suite's markers, with the pictures that it shows."""
    for page in ROOT.glob("docs/*.md"):
        if f"<!-- {name} -->" in page.read_text():
            report.replace_block(page, name, text)
            for picture in folder.glob(f"{name}*.png"):
                shutil.copy(picture, page.parent)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--rounds", type=int, default=7, help="timed calls of each contender")
    parser.add_argument("--docs", action="store_true", help="also rewrite the manual's tables")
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
            _publish(name, text, folder)


if __name__ == "__main__":
    main()
