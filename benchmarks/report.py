"""Tables of results, and their place in the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from tabulate import tabulate


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    return tabulate(cells, header, tablefmt="github", disable_numparse=True)


def span(values: Iterable[float]) -> str:
    values = list(values)
    if not values:
        return "peer missing"
    low, high = min(values), max(values)
    return f"{low:.3g}" if len(values) == 1 else f"{low:.3g} to {high:.3g}"


def figures(rows: Iterable[Sequence[object]]) -> str:
    return table(["quantity", "measured"], rows)


def replace_block(page: Path, name: str, text: str) -> None:
    """Rewrite what stands between a suite's two markers."""
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    pattern = f"{start}.*?{end}"
    new, count = re.subn(
        pattern, lambda _: f"{start}\n{text}\n{end}", page.read_text(), flags=re.DOTALL
    )
    if count != 1:
        raise ValueError(f"{page} should have one block from {start} to {end}")
    page.write_text(new)
