"""Runs the Python blocks of the pages that match the arguments, with warnings as errors.

A block that needs a package which is not installed is skipped, as are those that need its names.
With --every-feature, the blocks that ran must show each of FEATURES.
"""

import argparse
import re
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

# Each needs modules, headers or data that an installation could lack.
FEATURES = [
    *("step=", "linear=", "Impulse(", "PerPath(", "grid=", "save_at=", "increments="),
    *('"walsh"', '"sobol"', "np.fft.", "np.median", "atol=", "gradient("),
]


def run(page: Path) -> tuple[list[str], set[str]]:
    """Return the blocks that ran, and the packages that others lacked."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    names, ran, missing = {"__name__": "__main__"}, list[str](), set[str]()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for number, block in enumerate(blocks):
            file = Path(folder, f"{page.stem}_{number}.py")
            file.write_text(block)  # so that a warning can quote its line
            try:
                exec(compile(block, file, "exec"), names)
                ran.append(block)
            except ModuleNotFoundError as error:
                if not error.name or error.name.startswith(("cyem", "numpy", "scipy")):
                    raise
                missing.add(error.name)
            except NameError:
                if not missing:
                    raise
    return ran, missing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="+")
    parser.add_argument("--every-feature", action="store_true")
    arguments = parser.parse_args()
    sys.path.append(str(Path.cwd()))  # for the examples
    for category in (UserWarning, RuntimeWarning):
        warnings.filterwarnings("error", category=category, module="__main__")
    code = ""
    for page in sorted(page for pattern in arguments.patterns for page in Path.cwd().glob(pattern)):
        ran, missing = run(page)
        code += "".join(ran)
        lacks = (f"(lacks {name})" for name in sorted(missing))
        print(f"{page.name}: ran {len(ran)}", *lacks, flush=True)
    if not code:
        sys.exit("no block ran")
    if arguments.every_feature and (unseen := [name for name in FEATURES if name not in code]):
        sys.exit(f"no block that ran shows {', '.join(unseen)}")


if __name__ == "__main__":
    main()
