"""Runs the code of getting-started.md, which draws that page's pictures."""

import contextlib
import re
from pathlib import Path

PAGE = Path(__file__).resolve().with_name("getting-started.md")

if __name__ == "__main__":
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL))
    with contextlib.chdir(PAGE.with_suffix("")):
        exec(code, {"__name__": "__main__"})
