"""Backends whose result, for each path, is the derivative of its payoff."""
