"""Speed and memory measurements. Run `python -m benchmarks --help`."""

import os

# The peers read these at import. cyem's own threads are always set by argument.
os.environ.update(
    dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    JAX_PLATFORMS="cpu",
    JAX_ENABLE_X64="1",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false --xla_cpu_prefer_vector_width=512 "
    "intra_op_parallelism_threads=1",
)
