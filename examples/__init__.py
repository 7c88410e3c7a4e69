"""Short scripts, each a model and a plot. Run one with `python examples/<name>.py`."""
