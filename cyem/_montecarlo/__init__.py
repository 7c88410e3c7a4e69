"""Turns single paths into estimates: variance reduction, sums, stopping and progress."""
