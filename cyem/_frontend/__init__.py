"""Turns the user's functions into graphs, or says why it cannot.

`program` is the way in, and `inlining` keeps its traces. `python` interprets a function's bytecode,
and `arrays` takes NumPy's place. `per_step` is the last resort for code on the time, and
`carried_state` tells a scratch buffer from state.
"""
