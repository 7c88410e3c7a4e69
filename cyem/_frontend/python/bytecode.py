"""A code object as a list of simple instructions, the same on every version of Python."""

import bisect
import dis
import functools
import operator
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

from cyem._model.side_effects.places import EMPTY

_VERSION = sys.version_info.minor

Instruction = tuple[str, Any]


_SYMBOLS = (
    "+ add, - sub, * mul, / truediv, // floordiv, % mod, ** pow, @ matmul, & and, | or, ^ xor, "
    "<< lshift, >> rshift"
)
_COMPARISONS = "< lt, <= le, > gt, >= ge, == eq, != ne"
_OPERATORS = dict(pair.split() for pair in f"{_SYMBOLS}, {_COMPARISONS}".split(", "))
_CONVERSIONS = (None, str, repr, ascii)
_COMMON_CONSTANTS = (
    *(AssertionError, NotImplementedError, tuple, all, any),
    *(list, set, None, "", True, False, -1),  # from 3.15
)
# From 3.15, a loop keeps an index above its iterator. That slot stays empty here.
_LOOP_SLOTS = 1 + (_VERSION > 14)
_FUNCTION_PARTS = {1: "defaults", 2: "kwdefaults", 4: "annotations", 8: "closure", 16: "annotate"}

_NULL, _POP = ("load_const", EMPTY), ("pop_top", 0)

# The instructions whose translation does not depend on their argument.
_FIXED: dict[str, list[Instruction]] = {
    "UNARY_NEGATIVE": [("unary", operator.neg)],
    "UNARY_POSITIVE": [("unary", operator.pos)],
    "UNARY_INVERT": [("unary", operator.invert)],
    "LIST_TO_TUPLE": [("unary", tuple)],
    "BINARY_SLICE": [("build_slice", 2), ("binary_subscr", None)],
    "STORE_SLICE": [("build_slice", 2), ("store_subscr", None)],
    "PUSH_NULL": [_NULL],
    "LOAD_ASSERTION_ERROR": [("load_const", AssertionError)],
    "RETURN_GENERATOR": [("load_const", None)],
    "BEFORE_WITH": [("load_special", "__exit__"), ("load_const", None)],
    "END_SEND": [("swap", 1 + _LOOP_SLOTS), *[_POP] * _LOOP_SLOTS],
    "END_FOR": [_POP] * (2 if _VERSION == 12 else 1),
    "POP_ITER": [_POP] * _LOOP_SLOTS,
    "FORMAT_SIMPLE": [("format_value", (None, False))],
    "FORMAT_WITH_SPEC": [("format_value", (None, True))],
}
_IGNORED = "NOP RESUME PRECALL EXTENDED_ARG COPY_FREE_VARS NOT_TAKEN KW_NAMES"
_WITH_NUMBER = (
    "COPY SWAP MAKE_CELL LOAD_DEREF STORE_DEREF STORE_FAST DELETE_FAST LOAD_FAST_AND_CLEAR "
    "BUILD_TUPLE BUILD_LIST BUILD_SET BUILD_MAP BUILD_CONST_KEY_MAP BUILD_SLICE BUILD_STRING "
    "UNPACK_SEQUENCE UNPACK_EX IS_OP CONTAINS_OP RAISE_VARARGS POP_TOP BINARY_SUBSCR STORE_SUBSCR "
    "DELETE_SUBSCR UNARY_NOT TO_BOOL RETURN_VALUE YIELD_VALUE PUSH_EXC_INFO POP_EXCEPT "
    "CHECK_EXC_MATCH RERAISE WITH_EXCEPT_START GET_LEN MATCH_SEQUENCE"
)
_WITH_VALUE = "LOAD_CONST STORE_GLOBAL STORE_ATTR IMPORT_NAME IMPORT_FROM"
_LOADS = ("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_FAST_BORROW", "LOAD_CLOSURE")
_COLLECTING = {
    "LIST_APPEND": ("append", 1),
    "LIST_EXTEND": ("extend", 1),
    "SET_ADD": ("add", 1),
    "SET_UPDATE": ("update", 1),
    "DICT_UPDATE": ("update", 1),
    "DICT_MERGE": ("update", 1),
    "MAP_ADD": ("__setitem__", 2),
}
_JUMPS = ("jump", "jump_if_true", "jump_if_false", "for_iter")
_ENDS = ("jump", "return_value", "raise_varargs", "reraise")


def _operator(symbol: str) -> Instruction:
    if symbol == "[]":
        return "binary_subscr", None
    if symbol in _OPERATORS:
        return "binary", getattr(operator, f"__{_OPERATORS[symbol]}__")
    return "in_place", getattr(operator, f"__i{_OPERATORS[symbol[:-1]]}__")


def _jump(name: str, target: int) -> list[Instruction]:
    if name.endswith("NONE"):
        test = [("load_const", None), ("is_op", "NOT_NONE" in name)]
        return [*test, ("jump_if_true", target)]
    if "_IF_" not in name:
        return [("jump", target)]
    jump = ("jump_if_true" if "TRUE" in name else "jump_if_false", target)
    return [("copy", 1), jump, _POP] if name.endswith("OR_POP") else [jump]


def _translated(original: dis.Instruction, keywords: tuple[str, ...]) -> list[Instruction]:
    """Return the simple instructions that do what one of CPython's does."""
    name, number, value = original.opname, original.arg or 0, original.argval
    null: list[Instruction] = [_NULL]
    if name == "CALL_INTRINSIC_1":
        name = original.argrepr.removeprefix("INTRINSIC_")
    if name in _IGNORED.split():
        return []
    if name in _FIXED:
        return _FIXED[name]
    if name in _WITH_NUMBER.split() or name in _WITH_VALUE.split():
        return [(name.lower(), value if name in _WITH_VALUE.split() else number)]
    if name in _LOADS:
        return [("load_fast", number)]
    if name.count("_FAST") == 2:  # two instructions in one
        first = "store_fast" if name.startswith("STORE") else "load_fast"
        second = "store_fast" if name.endswith("STORE_FAST") else "load_fast"
        return [(first, number >> 4), (second, number & 15)]
    if name in _COLLECTING:
        return [("collect", (*_COLLECTING[name], number))]
    if "JUMP" in name:
        return _jump(name, value)
    match name:
        case "BINARY_OP":
            return [_operator(original.argrepr)]
        case "COMPARE_OP":
            return [_operator(value)]
        case "LOAD_SMALL_INT":
            return [("load_const", number)]
        case "LOAD_COMMON_CONSTANT":
            return [("load_const", _COMMON_CONSTANTS[number])]
        case "RETURN_CONST":
            return [("load_const", value), ("return_value", None)]
        case "LOAD_GLOBAL":
            return [*null * (number & 1), ("load_global", value)][:: -1 if _VERSION > 12 else 1]
        case "LOAD_NAME" | "STORE_NAME":
            return [(name.lower().replace("name", "global"), value)]
        case "LOAD_ATTR" | "LOAD_METHOD":
            is_method = name == "LOAD_METHOD" or (_VERSION > 11 and number & 1)
            return [("load_attr", value), *null * is_method]
        case "LOAD_SPECIAL":
            return [("load_special", original.argrepr), *null]
        case "LOAD_SUPER_ATTR":
            return [("load_super_attr", value), *null * (number & 1)]
        case "CALL":
            return [("call", (number, keywords))]
        case "CALL_KW":
            return [("call", (number, None))]
        case "CALL_FUNCTION_EX":
            return [*null * (_VERSION < 14 and not number & 1), ("call_function_ex", None)]
        case "GET_ITER" | "GET_YIELD_FROM_ITER":
            return [("get_iter", 0), *null * (_LOOP_SLOTS - 1)]
        case "SEND":  # `yield from` as a loop, which drops what is sent
            return [_POP, ("for_iter", (value, 1 + (_VERSION > 11)))]
        case "FOR_ITER":
            return [("for_iter", (value, 2 * (_VERSION > 11)))]
        case "MAKE_FUNCTION":
            parts = [part for bit, part in _FUNCTION_PARTS.items() if number & bit]
            return [("make_function", None), *(("set_part", part) for part in reversed(parts))]
        case "SET_FUNCTION_ATTRIBUTE":
            return [("set_part", _FUNCTION_PARTS[number])]
        case "FORMAT_VALUE":
            return [("format_value", (_CONVERSIONS[number & 3], bool(number & 4)))]
        case "CONVERT_VALUE":
            return [("format_value", (_CONVERSIONS[number], False))]
    return [("unknown", name)]


class Handler(NamedTuple):
    """Where an exception goes, from the code's exception table."""

    target: int
    depth: int  # of the stack
    wants_place: bool


class Bytecode:
    """A code object's instructions, lines and handlers, independent of Python's version."""

    def __init__(self, code: CodeType) -> None:
        self.instructions: list[Instruction] = []
        self.lines: list[int] = []
        self.exit_depths: dict[int, int] = {}
        offsets: list[int] = []
        bytecode = dis.Bytecode(code)
        keywords: tuple[str, ...] = ()
        line = code.co_firstlineno
        for original in bytecode:
            line = (original.positions and original.positions.lineno) or line
            if original.opname == "KW_NAMES":
                keywords = code.co_consts[original.arg or 0]
            new = _translated(original, keywords)
            keywords = () if original.opname == "CALL" else keywords
            self.instructions += new
            self.lines += [line] * len(new)
            offsets += [original.offset] * len(new)
        place = functools.partial(bisect.bisect_left, offsets)
        for n, (name, offset) in enumerate(self.instructions):
            if name == "for_iter":  # with the number of values that it leaves at the end
                self.exit_depths[n], offset = offset[1], offset[0]
            if name in _JUMPS:
                self.instructions[n] = name, place(offset)
        handlers = {
            n: Handler(place(entry.target), entry.depth, entry.lasti)
            for entry in bytecode.exception_entries  # type: ignore[attr-defined]
            for n in range(place(entry.start), place(entry.end))
        }
        # Where the user's `except` or `finally` can see an error.
        self.handlers = {n: h for n, h in handlers.items() if self._is_caught(n, handlers)}
        cells = [name for name in code.co_cellvars if name not in code.co_varnames]
        self.slot_count = len(code.co_varnames) + len(cells)  # the closure's cells come after

    def _is_caught(self, place: int, handlers: dict[int, Handler]) -> bool:
        seen = set()
        while place in handlers and place not in seen:
            seen.add(place)
            place = handlers[place].target
            names = [name for name, _ in self.instructions[place : place + 2]]
            if names[0] == "push_exc_info" and names[1] != "with_except_start":
                return True
        return False

    def successors(self, place: int) -> Iterator[int]:
        name, target = self.instructions[place]
        if place in self.handlers:
            yield self.handlers[place].target
        if name in _JUMPS:
            yield target
        if name == "for_iter":  # past an item that this path does not have
            yield place
        if name not in _ENDS and place + 1 < len(self.instructions):
            yield place + 1
