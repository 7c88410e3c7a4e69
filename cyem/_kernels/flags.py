"""Compiler flags, shared by the build and by kernels compiled at run time.

The build runs this file by path, so it imports nothing.
"""

_AVX2 = ["-mavx2", "-mfma", "-mbmi2"]

# Best first.
LEVELS: dict[str, list[str]] = {
    "avx512": [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"],
    "avx2": _AVX2,
    "baseline": [],
}
DTYPES: dict[str, list[str]] = {"float64": [], "float32": ["-DCYEM_FLOAT32"]}

# Never -ffast-math: it would remove the checks for NaN.
COMMON = ["-fno-math-errno", "-ffp-contract=fast"]

SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fno-wrapv", "-g1"]
