"""Proxies for NumPy's arrays and scalars, which record what is done to them as a graph.

A few primitives make nodes: `elementwise`, `layout`, `indexing`, reductions, matrix products,
`fourier` transforms, `sorting` and `batched` calls. The rest of NumPy and SciPy is written in terms
of those, as `dispatch.rule`s.
"""

from cyem._frontend.arrays import (
    choices,  # noqa: F401
    fitting,  # noqa: F401
    lookups,  # noqa: F401
    sorting,  # noqa: F401
    stencils,  # noqa: F401
)
from cyem._frontend.arrays.batched import locators
from cyem._frontend.arrays.branches import adopt, memory_of, merge_writes, select, view_like
from cyem._frontend.arrays.elementwise import as_numbers
from cyem._frontend.arrays.indexing import getitem
from cyem._frontend.arrays.library import intercept
from cyem._frontend.arrays.operators import operate, to_python, truth
from cyem._frontend.arrays.proxy import Proxy
from cyem._frontend.arrays.refusal import refusals, refuse
from cyem._frontend.arrays.storage import WriteLog, logged_writes, on_write
from cyem._frontend.arrays.tracer import (
    Array,
    PythonScalar,
    Scalar,
    Tracer,
    as_tracer,
    concrete,
    has_tracer,
    lift,
    made,
    nodes_of,
    plain,
    plain_type,
    python_scalar,
    wrap,
)

__all__ = [
    "Array",
    "Proxy",
    "PythonScalar",
    "Scalar",
    "Tracer",
    "WriteLog",
    "adopt",
    "as_numbers",
    "as_tracer",
    "concrete",
    "getitem",
    "has_tracer",
    "intercept",
    "lift",
    "locators",
    "logged_writes",
    "made",
    "memory_of",
    "merge_writes",
    "nodes_of",
    "on_write",
    "operate",
    "plain",
    "plain_type",
    "python_scalar",
    "refusals",
    "refuse",
    "select",
    "to_python",
    "truth",
    "view_like",
    "wrap",
]
