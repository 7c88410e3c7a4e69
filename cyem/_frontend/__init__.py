"""Records the user's functions as a graph, or says why it cannot.

`calling` is the way in. `python` interprets a function's bytecode, and `arrays` stands in for
NumPy. `each_step` is the last resort for code on the time; `leftovers` and `purity` find state.
"""
