"""The workflow behind the Snakefile: its config, simulations, figures and tables."""
