"""Proxies for NumPy's arrays and scalars, which record what is done to them as a graph.

A few primitives make nodes: `elementwise`, `layout`, `indexing`, reductions, matrix products,
`fourier` transforms, `sorting` and `batched` calls. The rest of NumPy and SciPy is written in terms
of those, as `dispatch.rule`s.
"""

# ruff: noqa: F401 (these modules register their rules, and the names are the package's interface)
from cyem._frontend.arrays import choices, lookups, sorting, stencils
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
