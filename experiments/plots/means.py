"""Figures A: the running mean."""

import numpy as np

from experiments import exact
from experiments.plots.sheet import STYLES, Sheet, power


def draw(sheet: Sheet) -> None:
    for case, rows in sheet.rows("running_means").groupby("case"):
        first = rows.iloc[0]
        sizes = f"d = {first.dim}, n = {power(first.steps)}, m up to {power(first.paths)}"
        with sheet.figure(f"A{case}", f"(A{case}) Sample mean in Case {case}", sizes) as ax:
            for _, row in rows.iterrows():
                counts, means = np.array(row.counts), np.array(row.means)
                shown = counts >= min(1000, first.paths // 16)  # earlier means would hide the rest
                ax.plot(counts[shown], means[shown], **{**STYLES[row.system], "marker": ""})
            if case == 1:
                true = exact.case1("gaussian", first.dim, first.steps)
                ax.axhline(true, color="black", ls=":", label="exact")
            ax.set(xscale="log", xlabel="paths m", ylabel="sample mean")
