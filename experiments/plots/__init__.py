"""Figures and tables, drawn from stored results alone. Each module has a `draw(sheet)`."""
