"""Keeps cyem's own calls of the user's functions from having any effect on the run.

`places` reads and writes the locations that hold state. A `Snapshot` saves all that a function can
reach. `trial_calls` bounds each call that is not the run's own, and restores the snapshots after.
"""
