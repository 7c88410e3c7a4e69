"""Figures B and D to G, and table C, for Cases 1 and 2."""

import numpy as np
import pandas as pd

from experiments import exact
from experiments.config import HERE
from experiments.plan import PAPER_SYSTEMS
from experiments.plots.sheet import Sheet, power, series

# The paper's "95%" quantile is Student's t for 9 degrees of freedom. At large m it covers 97.6%.
PAPER_QUANTILE = 2.262
PUBLISHED_STEPS = 1024


def pooled(parts: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for key, own in parts.groupby(["case", "dim", "steps", "system"], sort=False):
        paths = own.paths.sum()
        mean = (own["mean"] * own.paths).sum() / paths
        squares = (own.squares + own.paths * (own["mean"] - mean) ** 2).sum()
        rows.append((*key, paths, mean, squares / (paths - 1), own.seconds.sum()))
    columns = ["case", "d", "steps", "system", "paths", "mean", "variance", "seconds"]
    table = pd.DataFrame(rows, columns=columns)
    return table.assign(stderr=np.sqrt(table.variance / table.paths))


def interval_table(rows: pd.DataFrame) -> pd.DataFrame:
    published = pd.read_csv(HERE / "published_intervals.csv").assign(steps=PUBLISHED_STEPS)
    published = published.rename(columns={"low": "published low", "high": "published high"})
    table = rows.merge(published, how="left", on=["case", "d", "steps", "system"])
    table["low"] = table["mean"] - PAPER_QUANTILE * table.stderr
    table["high"] = table["mean"] + PAPER_QUANTILE * table.stderr
    centre = (table["published low"] + table["published high"]) / 2
    their_stderr = (table["published high"] - centre) / PAPER_QUANTILE
    table["z"] = (table["mean"] - centre) / np.hypot(table.stderr, their_stderr)
    columns = ["d", "system", "low", "high", "published low", "published high", "z"]
    if (table.case == 1).all():
        table["exact"] = list(map(exact.case1, table.system, table.d, table.steps))
        table["z exact"] = (table["mean"] - table.exact) / table.stderr
        columns += ["exact", "z exact"]
    return table[columns]


def _draw_case(sheet: Sheet, case: int, rows: pd.DataFrame) -> None:
    steps, paths = rows.steps.iloc[0], rows.paths.iloc[0]
    sizes = f"n = {power(steps)}, m = {power(paths)}"
    rows = rows.assign(
        width=2 * PAPER_QUANTILE * rows.stderr,
        published_ratio=np.sqrt(rows.variance) / rows.seconds,
        cost=rows.variance * rows.seconds,
    )
    cheap, seconds = rows[rows.system != "gaussian"], "CPU seconds, one thread"
    for letter, title, shown, column, label in (
        ("B", 'Size of the "95%" interval', rows, "width", "2 x 2.262 x standard error"),
        ("D", "Computation time", rows, "seconds", seconds),
        ("E", "Computation time without Gaussian", cheap, "seconds", seconds),
        ("F", "Sample variance", rows, "variance", "sample variance"),
    ):
        with sheet.figure(
            f"{letter}{case}", f"({letter}{case}) {title} in Case {case}", sizes
        ) as ax:
            series(ax, shown, "d", column)
            ax.set(xlabel="dimension d", ylabel=label)
    with sheet.figure(f"G{case}", f"(G{case}) Efficiency in Case {case}", sizes, (1, 2)) as (
        left,
        right,
    ):
        series(left, rows, "d", "published_ratio")
        left.set(xlabel="dimension d", ylabel="standard deviation / seconds")
        left.set_title("As published; it also rewards a larger variance", fontsize=9)
        series(right, rows, "d", "cost")
        right.set(xlabel="dimension d", ylabel="variance x seconds", yscale="log")
        right.set_title("Cost of a given accuracy; smaller is better", fontsize=9)

    digits = dict.fromkeys(("low", "high", "published low", "published high", "exact"), ".7f")
    sheet.table(
        f"C{case}",
        f"(C{case}) Mean +/- 2.262 standard errors in Case {case}; n = {steps}, m = {paths}. "
        "The published intervals are those of Akahori, Kinuya, Sawai and Yuasa, and z is the "
        "difference from them in combined standard errors.",
        interval_table(rows),
        {**digits, "z": "+.2f", "z exact": "+.2f"},
    )


def draw(sheet: Sheet) -> None:
    rows = pooled(sheet.rows("case"))
    for case in (1, 2):
        _draw_case(sheet, case, rows[rows.case == case])
    times = rows.pivot(index=["case", "d"], columns="system", values="seconds").reset_index()
    caption = f"CPU seconds on one thread, with n = {rows.steps[0]} and m = {rows.paths[0]}."
    sheet.table("times", caption, times, dict.fromkeys(PAPER_SYSTEMS, ".4g"))
