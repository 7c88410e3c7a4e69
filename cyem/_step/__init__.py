"""One plain NumPy function that advances a path, composed of a scheme and other pieces."""
