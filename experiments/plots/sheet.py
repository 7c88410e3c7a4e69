"""What every figure and table shares: the data, the colours, the caption and the files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments import records

# The first four are the paper's series, in its colours.
STYLES: dict[str, dict[str, Any]] = {
    "gaussian": {"label": "Gaussian", "color": "#9400d3", "marker": "o"},
    "haar": {"label": "Haar", "color": "#009e73", "marker": "s"},
    "walsh": {"label": "Walsh 1 (odd-ordered)", "color": "#3b9fdd", "marker": "^"},
    "walsh-bitmask": {"label": "Walsh 2 (bit mask)", "color": "#e6b400", "marker": "v"},
    "rademacher": {"label": "Rademacher", "color": "#333333", "marker": "D"},
    "walsh-bch": {"label": "Walsh-BCH", "color": "#d5402b", "marker": "P"},
}


def power(count: int) -> str:
    """2^20 for a large power of two, as the paper writes it."""
    count = int(count)
    return (
        f"$2^{{{count.bit_length() - 1}}}$"
        if count >= 32 and count.bit_count() == 1
        else str(count)
    )


def series(
    ax: Any, rows: pd.DataFrame, x: str, y: str, error: str | None = None, **style: Any
) -> None:
    """A line for each system."""
    for system, own in rows.groupby("system", sort=False):
        bars = None if error is None else own[error]
        ax.errorbar(own[x], own[y], bars, **{"ms": 4, "lw": 1.2, **STYLES[str(system)], **style})


class Sheet:
    def __init__(self, results: list[records.Record], folder: Path) -> None:
        self.results, self.folder = results, folder
        versions = sorted({result["version"] for result in results})
        machines = sorted({f"{r['cpu']} ({r['cpu_level']})" for r in results})
        self.machine = (
            f"cyem {' and '.join(versions)}, seed {results[0]['seed']}, {', '.join(machines)}"
        )

    def rows(self, run: str) -> pd.DataFrame:
        """Each row of a kind of run, with its job's parameters."""
        own = [result for result in self.results if result["run"] == run]
        return pd.DataFrame([{**r["parameters"], **row} for r in own for row in r["rows"]])

    @contextlib.contextmanager
    def figure(
        self, name: str, title: str, sizes: str, grid: tuple[int, int] = (1, 1)
    ) -> Iterator[Any]:
        """Yields the axes, then adds a legend and saves."""
        figure = Figure((2.6 + 4.2 * grid[1], 1.6 + 3.2 * grid[0]), layout="constrained")
        axes = figure.subplots(*grid, squeeze=False).ravel()
        yield axes if len(axes) > 1 else axes[0]
        for ax in axes:
            ax.grid(alpha=0.25)
        axes[0].legend(fontsize=8)
        figure.suptitle(f"{title}\n{sizes}", fontsize=11)
        figure.supxlabel(self.machine, fontsize=7, color="gray", parse_math=False)
        # Without a date, the same data gives the same file.
        for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with records.replacing(self.folder / "figures" / f"{name}.{suffix}") as draft:
                figure.savefig(draft, dpi=120, metadata=metadata)

    def table(self, name: str, caption: str, rows: pd.DataFrame, formats: dict[str, str]) -> None:
        with records.replacing(self.folder / "tables" / f"{name}.csv") as draft:
            rows.to_csv(draft, index=False, float_format="%.10g")
        shown = rows.assign(
            **{
                column: ["" if pd.isna(value) else format(value, spec) for value in rows[column]]
                for column, spec in formats.items()
                if column in rows
            }
        )
        with records.replacing(self.folder / "tables" / f"{name}.md") as draft:
            text = shown.to_markdown(index=False, disable_numparse=True, stralign="right")
            draft.write_text(f"{caption}\n\n{text}\n", encoding="utf-8")
