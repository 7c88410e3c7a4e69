"""Tables of results, and their place in the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from tabulate import tabulate


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    return tabulate(cells, header, tablefmt="github", disable_numparse=True)


def verdict(
    values: Iterable[float], least: float | None = None, most: float | None = None
) -> list[str]:
    """The cells "target", "measured" and "met" for values that should all lie within a bound."""
    values = list(values)
    target = f">= {least:g}" if least is not None else f"<= {most:g}"
    if not values:
        return [target, "peer missing", ""]
    low, high = min(values), max(values)
    is_met = (least is None or low >= least) and (most is None or high <= most)
    span = f"{low:.3g}" if len(values) == 1 else f"{low:.3g} to {high:.3g}"
    return [target, span, "yes" if is_met else "**no**"]


def targets(rows: Iterable[Sequence[object]]) -> str:
    return table(["quantity", "target", "measured", "met"], rows)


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
