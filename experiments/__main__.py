"""The commands that the rules call."""

import argparse
import importlib
import json
from pathlib import Path

from experiments import records


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    simulate = commands.add_parser("simulate", help="run one job")
    simulate.add_argument("job", type=json.loads)
    simulate.add_argument("output", type=Path)
    gather = commands.add_parser("gather", help="join an experiment's results into one file")
    gather.add_argument("output", type=Path)
    gather.add_argument("results", type=Path, nargs="+")
    draw = commands.add_parser("draw", help="make an experiment's figures and tables")
    draw.add_argument("data", type=Path)
    draw.add_argument("folder", type=Path)
    arguments = parser.parse_args()

    if arguments.command == "simulate":
        from experiments import runs

        records.write(arguments.output, runs.run(**arguments.job))
    elif arguments.command == "gather":
        results = [records.read(path) for path in arguments.results]
        records.write(arguments.output, {"experiment": arguments.output.stem, "results": results})
    else:
        from experiments.plots.sheet import Sheet

        data = records.read(arguments.data)
        plots = importlib.import_module(f"experiments.plots.{data['experiment']}")
        plots.draw(Sheet(data["results"], arguments.folder))


if __name__ == "__main__":
    main()
