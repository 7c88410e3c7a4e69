"""Argument checks, warnings and the limits of the machine, which every stage uses."""
