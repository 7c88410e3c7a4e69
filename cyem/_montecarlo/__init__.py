"""From single paths to estimates: variance reduction, sums, stopping, executors and progress."""
