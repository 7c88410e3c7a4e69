"""Multilevel Monte Carlo, which chooses the steps and the paths that meet a tolerance."""
