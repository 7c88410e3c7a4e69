"""Figures H to K: the time until Case 3's running mean is first within epsilon of 1."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.plots.sheet import STYLES, Sheet, power


def regression(x: pd.Series, y: pd.Series) -> dict[str, float]:
    if len(x) < 2:
        return dict.fromkeys(("slope", "intercept", "R^2"), np.nan)
    slope, intercept = np.polyfit(x, y, 1)
    return {"slope": slope, "intercept": intercept, "R^2": np.corrcoef(x, y)[0, 1] ** 2}


def _panels(means: Any, spread: Any, rows: pd.DataFrame, varied: str) -> None:
    spacing = np.diff(np.unique(rows[varied])).min(initial=rows[varied].min()) / 6
    for number, (system, own) in enumerate(rows.groupby("system", sort=False)):
        style, x = STYLES[str(system)], own[varied]
        fit = regression(x, own.average)
        means.plot(x, own.average, ls="", ms=5, **style)
        means.plot(x, fit["intercept"] + fit["slope"] * x, color=style["color"], lw=1.2)
        low, median, high = np.quantile(own.seconds.tolist(), [0.1, 0.5, 0.9], axis=1)
        bars = [median - low, high - median]
        spread.errorbar(x + (number - 1.5) * spacing, median, bars, ls="", ms=4, lw=0.8, **style)
    label = "dimension d" if varied == "dim" else "epsilon"
    means.set(xlabel=label, ylabel="CPU seconds")
    means.set_title("Mean of the trials, with regression lines", fontsize=9)
    spread.set(xlabel=label, ylabel="CPU seconds", yscale="log")
    spread.set_title("Median, and 10th to 90th percentile", fontsize=9)


def draw(sheet: Sheet) -> None:
    rows = sheet.rows("passage")
    rows["average"] = rows.seconds.map(np.mean)
    fits = []
    for varied, whole, enlarged in (("dim", "H3", "I3"), ("epsilon", "J3", "K3")):
        own = rows[rows.varied == varied]
        first = own.iloc[0]
        fixed = f"epsilon = {first.epsilon:g}" if varied == "dim" else f"d = {first.dim}"
        sizes = f"n = {power(first.steps)}, {fixed}, {first.trials} trials"
        for name, shown, note in (
            (whole, own, ""),
            (enlarged, own[own.system != "gaussian"], ", without Gaussian"),
        ):
            title = f"({name}) Time to reach an accuracy in Case 3{note}"
            with sheet.figure(name, title, sizes, (1, 2)) as (means, spread):
                _panels(means, spread, shown, varied)
        for system, points in own.groupby("system", sort=False):
            fit = regression(points[varied], points.average)
            fits.append(
                {"figures": f"{whole}, {enlarged}", "against": varied, "system": system, **fit}
            )
    caption = f"Regressions of mean CPU seconds; n = {first.steps}, {first.trials} trials a point."
    sheet.table(
        "regressions",
        caption,
        pd.DataFrame(fits),
        {"slope": ".3e", "intercept": ".3e", "R^2": ".3f"},
    )
