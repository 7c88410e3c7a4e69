"""The random numbers of a run: systems of increments, and what a seed makes of them."""
