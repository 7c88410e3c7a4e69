"""Beyond the paper: cost against dimension."""

from experiments.plots.sheet import Sheet, series


def draw(sheet: Sheet) -> None:
    rows = sheet.rows("cost")
    rows["ns"] = 1e9 * rows.seconds / (rows.dim * rows.steps * rows.paths)
    rows["peak GiB"] = rows.peak_bytes / 2**30
    sizes = (
        f"float32, {rows.cores[0]} cores, n = {rows.steps.max()} down to {rows.steps.min()}, "
        f"m = {rows.paths.max()} down to {rows.paths.min()}; whole calls, with set-up and payoff"
    )
    title = "Beyond the paper: cost against dimension"
    with sheet.figure("cost_against_dimension", title, sizes, (1, 2)) as axes:
        for ax, case in zip(axes, (1, 3), strict=True):
            series(ax, rows[rows.case == case], "dim", "ns")
            ax.set_title(f"Case {case}", fontsize=10)
            ax.set(
                xlabel="dimension d", ylabel="ns per coordinate-step", ylim=(0, 1.1 * rows.ns.max())
            )
            ax.set_xscale("log", base=2)
    columns = [
        "dim",
        "case",
        "system",
        "steps",
        "paths",
        "seconds",
        "ns",
        "peak GiB",
        "value",
        "exact",
    ]
    sheet.table(
        "cost_against_dimension",
        f"{title} ({sizes}). The value is x.var() in Case 1, and f in Case 3.",
        rows[columns],
        {"seconds": ".3g", "ns": ".3f", "peak GiB": ".2f", "value": ".6f", "exact": ".6f"},
    )
