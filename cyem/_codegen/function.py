"""One C function in the making: its names, its integers, and how it reaches memory.

Only names made here and integers enter the source. Nothing of the user's does, not even a number.
"""

from cyem._codegen import folding
from cyem._codegen.buffers import SHORT, TINY
from cyem._codegen.index import Index
from cyem._codegen.memory import Memory
from cyem._codegen.scope import NeedsSwap, Scope
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node
from cyem._kernels import Layout

_MOST_NAMES = 60_000
_PATHS_OWN = ("x", "y")

# What every function of a kernel has at hand.
CONTEXT = {
    "f": "const Frame *",
    "x": "stored *",
    "y": "stored *",
    "given": "const stored *",
    "work": "real *",
    "noise": "const char *",
    "keys": "const uint64_t *",
    "now": "int64_t ",
}


def _type(part: str) -> str:
    return "int64_t" if part in ("indices", "indptr", "levels") else "real"


class Function:
    """A C function being written: its names, hoisted values, and access to memory."""

    def __init__(self, memory: Memory, has_parameters: bool = False) -> None:
        self.memory, self.target, self.has_parameters = memory, memory.target, has_parameters
        self.head = Scope()  # what stays the same throughout a call
        self.head.lines.append("const vec scale = splat(f->scale);")
        self.head.lines.append("const int64_t noise_stride = f->noise_stride;")
        self.parameters: dict[tuple[Node, str], str] = {}
        self.steady = {"scale"}  # the values that are defined outside the loops that use them
        self.overwritten: set[str] = set()  # the arrays that the present pass writes in place
        self.is_strided = False  # whether some vector is loaded lane by lane
        self.mentioned: set[Index] = set()  # all that `text` has written
        self._bases: list[int] = []
        self._names = 0

    def name(self, prefix: str) -> str:
        self._names += 1
        if self._names > _MOST_NAMES:
            graph.too_large()
        return f"{prefix}{self._names}"

    def define(self, scope: Scope, expression: str, kind: str = "vec") -> str:
        name = self.name("v")
        scope.lines.append(f"const {kind} {name} = {expression};")
        return name

    def trial(self, scope: Scope) -> Scope:
        """A scope in which to find out what writing some code in `scope` would involve."""
        trial = Scope(self.head, is_root=True)
        trial.is_trial, trial.in_tile = True, scope.in_tile
        trial.origin, trial.is_aligned = scope.origin, scope.is_aligned
        return trial

    def integer(self, value: int) -> str:
        """Large integers are read at run time, so that most dimensions share one kernel."""
        if abs(value) <= SHORT:
            return str(int(value))
        base = next((base for base in self._bases if abs(value - base) <= 2 * SHORT), None)
        if base is None:
            self._bases.append(base := value)
        number = self.memory.sizes.setdefault(base, len(self.memory.sizes))
        name = self._hoisted(f"f->sizes[{number}]", "int64_t")
        return name if value == base else f"({name} + {value - base})"

    def forget_integers(self) -> None:
        """Drop the hoisted integers, so that a hot loop's neighbouring offsets share a register."""
        self._bases.clear()

    def _hoisted(self, expression: str, kind: str) -> str:
        return self.head.once(expression, lambda: self.define(self.head, expression, kind))

    def text(self, at: Index) -> str:
        self.mentioned.add(at)
        parts = [c.name if n == 1 else f"{c.name} * {self.integer(n)}" for c, n in at.terms]
        if at.offset or not parts:
            parts.append(self.integer(at.offset))
        return f"({' + '.join(parts)})"

    def address(self, node: Node, part: str, is_hoisted: bool = True) -> str:
        """Return the address of a node's first element or, with a `part`, of an array in its
        data.
        """
        memory, home = self.memory, None if part else self.memory.home(node)
        if home is not None:
            pitch = "ROW" if home.base in ("x", "y", "given") else "LANES"
            rows = f"{self.integer(home.offset)}{f' * {pitch}' * self.target.across_paths}"
            return f"({'f->out' if home.base == 'out' else home.base} + {rows})"
        kind = _type(part)
        is_number = node.op == "constant" and node.size == 1
        key = node.data, part
        number = 0 if is_number else 1 + memory.data.setdefault(key, len(memory.data))
        array = f"(const {kind} *)f->data[{number}]"
        array = self._hoisted(array, f"{kind} *") if is_hoisted else array
        if is_number:
            return f"({array} + {memory.numbers.setdefault(node.data, len(memory.numbers))})"
        return f"({array} + now * {self.integer(node.size)})" if node.op == "table" else array

    def pointer(self, node: Node, part: str = "") -> str:
        """Return a node's address, as a parameter wherever the function's calls may differ."""
        home = None if part else self.memory.home(node)
        if self.has_parameters and (home is None or home.base == "work"):
            return self.parameters.setdefault((node, part), f"p{len(self.parameters)}")
        return self.address(node, part)

    def declarations(self) -> list[str]:
        return [
            f"{'real' if not part and self.memory.home(node) else f'const {_type(part)}'} *{name}"
            for (node, part), name in self.parameters.items()
        ]

    def pitch(self, node: Node) -> str | None:
        """Return the distance from one element to the next, if each lane has its own."""
        home = self.memory.home(node)
        if home is None or not self.target.across_paths:
            return None
        return "ROW" if home.base in ("x", "y", "given") else "LANES"

    def is_own(self, node: Node) -> bool:
        """Whether it is one of the path's arrays, old or new."""
        home = self.memory.home(node)
        return home is not None and home.base in _PATHS_OWN

    def is_large_own(self, node: Node) -> bool:
        """Such an array may change under a loop. Tiny ones are written last of all."""
        return node.size > TINY and self.is_own(node)

    def cell(self, scope: Scope, node: Node, at: Index) -> str:
        """Return the C address of one element of a stored node."""
        home, pitch = self.memory.home(node), self.pitch(node)
        if home and self.is_own(node) and self.target.layout is Layout.TILES:
            at = at.plus(home.offset)
            if scope.in_tile and node.size <= TINY:
                return f"f->x + position{self.text(at)}"
            if scope.in_tile:
                return f"{home.base} + {self.text(folding.stored_at(at, self.target.lanes))}"
            if not scope.is_trial:
                folding.check_outside(at, self.target.folded)
            return f"{home.base} + position{self.text(at)}"
        if at.spacing() > 1:
            raise folding.NotFoldable
        return f"{self.pointer(node)} + {self.text(at)}{f' * {pitch}' if pitch else ''}"

    def load(self, scope: Scope, node: Node, at: Index) -> str:
        home, cell, step = self.memory.home(node), self.cell(scope, node, at), at.vector_step()
        if self.is_large_own(node):
            scope.root.reads.append((node, at))
            self.check_unwritten(scope, node, at)
        if self.pitch(node) or (step and step == at.spacing()):
            is_state = home is not None and home.base in ("x", "y", "given")
            return self.define(scope, f"{'load_state' if is_state else 'load'}({cell})")
        if step:
            self.is_strided = True
            return self.define(scope, f"LOAD_STRIDED({cell}, {self.integer(step)})")
        return self.define(scope, f"splat(*({cell}))")

    def check_unwritten(self, scope: Scope, node: Node, at: Index) -> None:
        """A loop that takes one element at a time may read in place what lies ahead of it."""
        is_written = node.op == "state" and node.detail in self.overwritten and not scope.is_trial
        if is_written and scope.own is not None and at.minus(scope.own).bounds()[0] < 0:
            raise NeedsSwap

    def store(self, scope: Scope, node: Node, at: Index, value: str, lanes: str = "") -> None:
        """Write a store of one element.

        `lanes` are the first that counts, and the first after those.
        """
        cell, step = self.cell(scope, node, at), at.vector_step()
        if lanes:
            scope.lines.append(f"store_lanes({cell}, {step}, {value}, {lanes});")
        elif step or self.target.across_paths:
            scope.lines.append(f"store({cell}, {value});")
        else:
            scope.lines.append(f"*({cell}) = {value}[0];")
