"""The expression graph, its NumPy interpreter, and the passes from graph to graph."""
