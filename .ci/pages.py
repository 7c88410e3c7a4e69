"""Runs the Python blocks of the pages that match the arguments, with warnings as errors.

A block that needs a package which is not installed is skipped, as are those that need its names.
"""

import re
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path


def run(page: Path) -> tuple[int, set[str]]:
    """How many blocks ran, and the packages that others lacked."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    names, ran, missing = {"__name__": "__main__"}, 0, set[str]()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for number, block in enumerate(blocks):
            file = Path(folder, f"{page.stem}_{number}.py")
            file.write_text(block)  # so that a warning can quote its line
            try:
                exec(compile(block, file, "exec"), names)
                ran += 1
            except ModuleNotFoundError as error:
                if not error.name or error.name.startswith(("cyem", "numpy", "scipy")):
                    raise
                missing.add(error.name)
            except NameError:
                if not missing:
                    raise
    return ran, missing


def main() -> None:
    sys.path.append(str(Path.cwd()))  # for the examples
    for category in (UserWarning, RuntimeWarning):
        warnings.filterwarnings("error", category=category, module="__main__")
    total = 0
    for page in sorted(page for pattern in sys.argv[1:] for page in Path.cwd().glob(pattern)):
        ran, missing = run(page)
        total += ran
        print(
            f"{page.name}: ran {ran}", *(f"(lacks {name})" for name in sorted(missing)), flush=True
        )
    if not total:
        sys.exit("no block ran")


if __name__ == "__main__":
    main()
