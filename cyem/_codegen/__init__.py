"""Turns an expression graph into C, compiles it, and binds it to its data as a kernel."""
