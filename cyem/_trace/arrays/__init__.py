"""Stand-ins for arrays and scalars, which turn NumPy and SciPy calls into graph nodes."""
