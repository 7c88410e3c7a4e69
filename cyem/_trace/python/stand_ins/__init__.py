"""What takes the place of Python's built-in functions, and of some of NumPy's."""

from cyem._trace.python.stand_ins import general, sequences
from cyem._trace.python.stand_ins.general import check_context
from cyem._trace.python.stand_ins.table import STAND_INS

__all__ = ["STAND_INS", "check_context", "general", "sequences"]
