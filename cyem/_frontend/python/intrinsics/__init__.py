"""What takes the place of Python's built-in functions, and of some of NumPy's.

Each takes the machine, and then the usual arguments.
"""

from cyem._frontend.python.intrinsics import general, sequences
from cyem._frontend.python.intrinsics.general import check_context

__all__ = ["check_context", "general", "sequences"]
