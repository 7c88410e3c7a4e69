"""Beyond the paper: bias against dimension, error against time, lattices, and sampling."""

import numpy as np

from experiments import exact
from experiments.plan import COMPARED_SYSTEMS
from experiments.plots.sheet import STYLES, Sheet, power, series

_FUNCTIONALS = {
    "sum": r"$\cos(\sum x_j / \sqrt{d})$",
    "squares": r"$\cos((\sum x_j^2 - d) / \sqrt{2d})$",
    "neighbours": r"$\cos(\sum x_j x_{j+1} / \sqrt{d})$",
    "max": r"$\max\, x_j$",
}
_SAMPLINGS = {
    "independent": {**STYLES["rademacher"], "label": "independent"},
    "walsh": {**STYLES["walsh"], "label": "Walsh"},
    "sobol": {**STYLES["gaussian"], "label": "Sobol'"},
}


def _bias(sheet: Sheet) -> None:
    rows = sheet.rows("bias")
    rows["exact"] = list(map(exact.brownian, rows.functional, rows.dim))
    rows["bias"] = rows["mean"] - rows.exact
    title, paths = "Beyond the paper: bias for Brownian motion at T = 1", rows.paths[0]
    with sheet.figure(
        "bias", title, f"m = {power(paths)}; the dotted line is d = n", (2, 2)
    ) as axes:
        for ax, (functional, formula) in zip(axes, _FUNCTIONALS.items(), strict=True):
            own = rows[rows.functional == functional]
            series(ax, own, "dim", "bias", "stderr")
            ax.axvline(own.steps.iloc[0], color="gray", ls=":")
            ax.set_title(f"{formula}, n = {own.steps.iloc[0]}", fontsize=10)
            ax.set(xlabel="dimension d", ylabel="estimate - exact")
            ax.set_xscale("log", base=2)
    keys = ["functional", "steps", "dim", "exact"]
    table = rows.pivot(index=keys, columns="system", values="bias").reset_index()
    caption = (
        f"Beyond the paper: estimate - exact, with m = {paths} and standard errors up to "
        f"{rows.stderr.max():.2g}."
    )
    sheet.table("bias", caption, table, {"exact": ".4f", **dict.fromkeys(COMPARED_SYSTEMS, "+.4f")})


def _error_against_time(sheet: Sheet) -> None:
    rows = sheet.rows("error_against_time")
    rows["total"] = np.hypot(rows.error, rows.stderr)
    title = (
        "Beyond the paper: error against time\n" + _FUNCTIONALS["sum"] + r" for $dX = -X\,dt + dW$"
    )
    sizes = f"d = {rows.dim[0]}, m = {power(rows.paths[0])}, "
    sizes += f"n = 1, 4, ..., {rows.steps.max()} along each line"
    with sheet.figure("error_against_time", title, sizes) as ax:
        series(ax, rows, "seconds", "total")
        ax.set(xscale="log", yscale="log", xlabel="CPU seconds, one thread")
        ax.set_ylabel("error and standard error, in quadrature")


def _lattice(sheet: Sheet) -> None:
    rows = sheet.rows("lattice")
    title, strike = "Beyond the paper: the lattice effect of +/-1 increments", rows.strike[0]
    with sheet.figure("lattice", title, f"d = 1, m = {power(rows.paths[0])}", (1, 2)) as axes:
        formulas = {"digital": f"$P(W_1 > {strike})$", "call": rf"$E \max(W_1 - {strike}, 0)$"}
        for ax, (payoff, formula) in zip(axes, formulas.items(), strict=True):
            series(ax, rows[rows.payoff == payoff], "steps", "error")
            ax.set_title(formula, fontsize=10)
            ax.set(xlabel="steps n", ylabel="estimate - exact")
            ax.set_xscale("log", base=2)
        axes[1].set_ylim(axes[0].get_ylim())


def _sampling(sheet: Sheet) -> None:
    rows, title = sheet.rows("sampling"), "Beyond the paper: error against time, by sampling"
    if rows.empty:  # the results of an earlier release
        with sheet.figure("sampling", title, "not in these results: run `beyond` again") as ax:
            ax.plot([], [], label="no data")
        return
    sizes = f"d = {rows.dim[0]}, n = {rows.steps[0]}, "
    sizes += f"m = {power(rows['count'].min())} to {power(rows['count'].max())} along each line"
    with sheet.figure("sampling", title, sizes, (1, 3)) as axes:
        for ax, (case, own) in zip(axes, rows.groupby("case"), strict=True):
            for name, line in own.groupby("sampling", sort=False):
                ax.loglog(line.seconds, line.stderr, ms=4, lw=1.2, **_SAMPLINGS[str(name)])
            ax.set_title(f"Case {case}", fontsize=10)
            ax.set(xlabel="CPU seconds, one thread", ylabel="standard error")


def draw(sheet: Sheet) -> None:
    _bias(sheet)
    _error_against_time(sheet)
    _lattice(sheet)
    _sampling(sheet)
