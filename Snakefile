"""Reproduces the paper. docs/paper.md lists the targets and the config keys."""


include: "experiments/rules/common.smk"
include: "experiments/rules/simulate.smk"
include: "experiments/rules/draw.smk"


report: "experiments/report/workflow.rst"


rule all:
    """Everything but `huge`."""
    default_target: True
    input:
        drawn(RUN, "cases", "means", "passage", "theorems", "beyond"),


rule paper:
    """Figures A to K and table C."""
    input:
        drawn(RUN, "cases", "means", "passage"),


rule theorems:
    """What the paper proves but does not plot: weak order 1, and the error of E|X|^4."""
    input:
        drawn(RUN, "theorems"),


rule beyond:
    """Beyond the paper: bias against dimension, error against time, lattices, and sampling."""
    input:
        drawn(RUN, "beyond"),


rule huge:
    """Cost against dimension up to 2^32, which needs 17 GiB of memory."""
    input:
        drawn(RUN, "huge"),


rule redraw:
    """Draw the committed data again, into results/redrawn, without simulating."""
    input:
        drawn(REDRAWN, *OUTPUTS),
