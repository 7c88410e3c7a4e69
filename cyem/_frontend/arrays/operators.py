"""Traces Python's operators, with NumPy's meaning for its types and Python's for its numbers."""

from typing import Any

import numpy as np

from cyem._frontend.arrays import dispatch, dtypes, tracer, ufuncs
from cyem._frontend.arrays.elementwise import astype, cast, nonzero
from cyem._frontend.arrays.proxy import HOOKS, Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import Array, PythonScalar, Scalar, Tracer, as_tracer
from cyem._ir import views
from cyem._ir.nodes import BOOL, FLOAT, INT, DType, Node

UFUNCS: dict[str, Any] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"floordiv": np.floor_divide, "mod": np.remainder, "divmod": np.divmod, "pow": np.power},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "invert": np.invert},
    **{"lshift": np.left_shift, "rshift": np.right_shift, "matmul": np.matmul},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "neg": np.negative, "pos": np.positive},
    "abs": np.absolute,
}
# Asked first, with the operator's name and its operands: `*` need not multiply entry by entry.
OVERRIDES: list[Any] = []

_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_ARITHMETIC |= {f"i{name}": op for name, op in _ARITHMETIC.items()}
_TO_INTEGER = {"round": np.rint, "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc}
_FLOATS = (float, int, np.float64)


def _on_floats(op: str, a: Any, b: Any) -> Node | None:
    """The short way for what code mostly does: arithmetic on real scalars and vectors."""
    nodes, is_traced = [], False
    for value in (a, b):
        kind = type(value)
        if (kind is Scalar or kind is Array) and value.dtype is FLOAT and len(value.shape) < 2:
            nodes.append(value.parts[0])
            is_traced = is_traced or not views.is_known(nodes[-1])
        elif kind in _FLOATS and -1e308 < value < 1e308:
            nodes.append(tracer.literal(value, FLOAT))
        elif kind is PythonScalar and value.dtype.kind != "c":
            nodes.append(value.parts[0])
        else:
            return None
    shape = nodes[0].shape or nodes[1].shape
    if not is_traced or nodes[1].shape not in ((), shape):
        return None
    if shape:
        nodes = [n if n.shape else Node("view", shape, (n,), (), None, n.dtype) for n in nodes]
    return Node(op, shape, nodes)


def to_python(value: Any, kind: type | None = None) -> Any:
    """What `float`, `int`, `bool` or `complex` gives for one number; by default, `.item()`."""
    value = as_tracer(value)
    if value.size != 1:
        refuse(f"an array of shape {value.shape} as one number (use np.where, .any() or .sum())")
    if value.dtype.kind == "c" and kind in (int, float):
        refuse("a complex number where a real one is needed (take .real, or np.abs)")
    if value.is_known:
        number = tracer.concrete(value).item()
        return number if kind is None else kind(number)
    dtype: DType = dtypes.OF_PYTHON[kind or dtypes.PYTHON_TYPES[value.dtype.kind]]
    return PythonScalar(tuple(views.reshape(part, ()) for part in cast(value, dtype)), dtype)


def truth(value: Any) -> Tracer:
    """Return `bool(value)`, as a traced NumPy boolean."""
    value = as_tracer(value)
    if value.size != 1:
        refuse(f"the truth of an array of shape {value.shape} (use np.where, .any() or .all())")
    return Scalar((views.reshape(nonzero(value.parts), ()),), BOOL)


def _rounded(name: str, value: Any, digits: Any = None) -> Any:
    if not isinstance(value, Scalar) and name in ("round", "trunc"):
        raise TypeError(f"an array has no __{name}__")
    if digits is None:
        value = to_python(value)
        return to_python(_TO_INTEGER[name](value) if value.dtype.kind in "fc" else value, int)
    if isinstance(value, PythonScalar):  # Python rounds the exact decimal value, and NumPy does not
        refuse("round() of a Python number to some digits (use np.round)")
    return np.round(value, digits)


def _python_operator(name: str, operands: list[Any]) -> Any:
    if name not in ("and", "or", "xor") or any(value.dtype != BOOL for value in operands):
        operands = [astype(v, INT if v.dtype == BOOL else v.dtype) for v in operands]
    if name == "pow" and operands[0].dtype == operands[1].dtype == INT:
        exponent = tracer.concrete(operands[1])
        if exponent is not None and exponent < 0:
            operands[0] = astype(operands[0], FLOAT)
    if name in ("lt", "le", "gt", "ge") and any(v.dtype.kind == "c" for v in operands):
        raise TypeError("complex numbers have no order")
    return dispatch.each(to_python, ufuncs.apply(UFUNCS[name], operands))


def _operate(name: str, *operands: Any) -> Any:
    """Apply an operator to any mix of tracers, constants and other libraries' arrays."""
    if name in _TO_INTEGER:
        return _rounded(name, *operands)
    if any(isinstance(v, Scalar) and v.is_boxed and v.dtype == BOOL for v in operands):
        refuse("arithmetic on a list of booleans (join them with np.stack first)")
    is_in_place = name not in UFUNCS
    name = name[is_in_place:]
    is_in_place = is_in_place and isinstance(operands[0], Array | np.ndarray)
    if not all(isinstance(value, Tracer) or type(value) in ufuncs.PLAIN for value in operands):
        if is_in_place and any(not isinstance(v, Tracer) for v in dispatch.proxies_in(operands)):
            refuse("an operator in place with a Series, a matrix or x[mask] (write a = a + b)")
        for handler in OVERRIDES:
            if (result := handler(name, *operands)) is not NotImplemented:
                return dispatch.store(operands[0], result) if is_in_place else result
        other = next((v for v in operands if not isinstance(v, Proxy)), 0)
        if not hasattr(other, "__array__") and not isinstance(other, (*ufuncs.PLAIN, range)):
            return _with_object(name, operands, other)
    if all(type(value) is PythonScalar or type(value) in dtypes.OF_PYTHON for value in operands):
        return _python_operator(name, [as_tracer(value) for value in operands])
    if any(isinstance(value, list | tuple) for value in operands) and any(
        type(value) is PythonScalar or (isinstance(value, Scalar) and name == "mul")
        for value in operands
    ):
        refuse("arithmetic between a list and a number (make the list an array)")
    if name == "pow" and isinstance(operands[0], Array) and operands[0].dtype == BOOL:
        refuse("a power of booleans, whose type varies with NumPy (convert them to float first)")
    options = {"out": operands[0]} if is_in_place else {}
    return ufuncs.traced(UFUNCS[name], "__call__", operands, options)


def _with_object(name: str, operands: Any, other: Any) -> Any:
    """An operand that is no number: None, text, or an object with operators of its own."""
    if name in ("eq", "ne") and (other is None or isinstance(other, str)):
        value = next(value for value in operands if value is not other)
        if isinstance(value, Scalar):
            return name == "ne"
    elif other is operands[-1] and getattr(other, "__array_ufunc__", 0) is None:
        return NotImplemented
    refuse(f"arithmetic with a {type(other).__name__} (convert it to a float or an array)")


def operate(name: str, *operands: Any) -> Any:
    """What the operator gives whose method is `__name__`, whichever operand is traced."""
    if name in _ARITHMETIC and (node := _on_floats(_ARITHMETIC[name], *operands)) is not None:
        if name in UFUNCS:
            return tracer.made((node,), FLOAT)
        out = operands[0]
        if type(out) is Array and node.shape == out.shape and out.layout.is_writeable:
            out.storages[0].write(out.layout, node)
            return out
    return dispatch.guarded(_operate, f"the operator {name}", name, *operands)


HOOKS["operator"] = operate
