"""Measures how often a tolerance is kept, on one part of the suite."""

import argparse

from . import PARTS, TIME_LIMIT, measure, problems


def main() -> None:
    """Run the problems that the command line names."""
    parser = argparse.ArgumentParser("python -m benchmarks.tolerance_suite", description=__doc__)
    parser.add_argument("--part", choices=PARTS, default=PARTS[0])
    parser.add_argument("--seeds", type=int, default=100, help="runs of each problem")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", help="names of problems, with commas between them")
    parser.add_argument("--limit", type=float, default=TIME_LIMIT, help="seconds for one call")
    parser.add_argument("--jobs", type=int, default=1, help="problems that run at a time")
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.jobs) < 1 or arguments.limit <= 0 or arguments.first_seed < 0:
        parser.error("--seeds, --jobs and --limit must be positive, and --first-seed at least 0")
    known = problems(arguments.part)
    names = arguments.only.split(",") if arguments.only else list(known)
    if unknown := set(names) - set(known):
        parser.error(f"no problem is named {min(unknown)!r}; choose from {', '.join(known)}")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print("\n" + measure(arguments.part, names, seeds, arguments.limit, arguments.jobs))


if __name__ == "__main__":
    main()
