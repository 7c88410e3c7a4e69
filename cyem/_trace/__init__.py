"""Records a NumPy function as an expression graph, and evaluates such graphs in batches."""
