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
DTYPES: dict[str, list[str]] = {"float64": ["-UCYEM_FLOAT32"], "float32": ["-DCYEM_FLOAT32"]}

# The widest instructions allowed set the vector width, and CC or CFLAGS may allow wider ones.
_X86_CEILINGS = {"avx512": [], "avx2": ["-mno-avx512f"], "baseline": ["-mno-avx"]}

# Fast maths would remove the checks for NaN and, once linked in, flush subnormals process-wide.
EXACT_MATHS = ["-fno-fast-math"]
COMMON = [*EXACT_MATHS, "-fno-math-errno", "-ffp-contract=fast"]

SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fno-wrapv", "-g1"]


def for_engine(level: str, dtype: str, machine: str) -> list[str]:
    """What an engine and its kernels must agree on. These go last, to overrule the user's flags."""
    ceiling = _X86_CEILINGS[level] if machine.endswith(("x86_64", "amd64")) else []
    return [*COMMON, *LEVELS[level], *ceiling, *DTYPES[dtype]]


def for_openmp(prefixes: list[str]) -> list[tuple[list[str], list[str]]]:
    """Return the ways to ask for OpenMP, best first, as flags to compile and flags to link.

    Apple's Clang rejects -fopenmp, but passes it on behind -Xpreprocessor. It brings no runtime, so
    libomp must be on its search paths, or else under one of `prefixes`.
    """
    passed_on = ["-Xpreprocessor", "-fopenmp"]
    ways = [(["-fopenmp"], ["-fopenmp"]), (passed_on, ["-lomp"])]
    for prefix in prefixes:
        link = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lomp"]
        ways.append(([*passed_on, f"-I{prefix}/include"], link))
    return ways
