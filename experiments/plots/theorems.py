"""Weak order 1, and the error of E|X|^4 beside its formula."""

import numpy as np
import pandas as pd

import cyem
from experiments.plots.sheet import STYLES, Sheet, power, series


def fitted_order(rows: pd.DataFrame) -> tuple[float, float]:
    """Minus the slope of log error on log steps, and its standard error from the sampling."""
    size = rows.error.abs()
    fit, covariance = np.polyfit(
        np.log(rows.steps), np.log(size), 1, w=size / rows.stderr, cov="unscaled"
    )
    return -fit[0], covariance[0, 0] ** 0.5


def _weak_order(sheet: Sheet) -> None:
    rows = sheet.rows("weak_order")
    rows["size"] = rows.error.abs()
    dim, paths, orders = rows.dim[0], rows.paths[0], []
    title = r"Weak order: $E|X_1|^4$ for $dX = -X\,dt + dW$ from 0"
    with sheet.figure("weak_order", title, f"d = {dim}, m = {power(paths)}") as ax:
        for system, own in rows.groupby("system", sort=False):
            order, stderr = fitted_order(own)
            orders.append({"system": system, "order": order, "stderr": stderr})
            series(
                ax,
                own,
                "steps",
                "size",
                "stderr",
                label=f"{STYLES[str(system)]['label']}: slope {-order:.2f}",
            )
        ax.plot(own.steps, 1.2 / own.steps, color="gray", ls=":", label="slope -1")
        ax.set(yscale="log", xlabel="steps n", ylabel="error, with one standard error")
        ax.set_xscale("log", base=2)
    caption = f"Fitted weak order over n = 8 to 128, with d = {dim} and m = {paths}."
    sheet.table("weak_order", caption, pd.DataFrame(orders), {"order": ".3f", "stderr": ".3f"})


def _fourth_power(sheet: Sheet) -> None:
    rows = sheet.rows("fourth_power")
    steps = int(rows.steps[0])
    title = r"$E|W_1|^4 - E|X_1|^4$: simulation (points) and formula (lines)"
    with sheet.figure("fourth_power", title, f"n = {steps}, m = {power(rows.paths[0])}") as ax:
        series(ax, rows, "dim", "error", "stderr", ls="")
        for system, own in rows.groupby("system", sort=False):
            formula = [cyem.theory.fourth_power_error(str(system), dim, steps) for dim in own.dim]
            ax.plot(own.dim, formula, color=STYLES[str(system)]["color"], lw=1)
        ax.set(xlabel="dimension d", ylabel="error, with one standard error")


def draw(sheet: Sheet) -> None:
    _weak_order(sheet)
    _fourth_power(sheet)
