"""The ways to run paths: the compiled driver or NumPy, and the choice between them."""
