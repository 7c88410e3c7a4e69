"""The trackers: each watches a step's move, keeps arrays of its own, and gives `f` a value."""
