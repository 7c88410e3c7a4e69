"""Builds the engine once for each CPU level and state type, from one source."""

import os
import runpy
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("cyem/_kernels")
FLAGS = runpy.run_path(str(KERNELS / "flags.py"))
CHECKED = os.environ.get("CYEM_CHECKED") == "1"
# One CPU level, hardly optimised: for checks that build many times.
QUICK = os.environ.get("CYEM_QUICK_BUILD") == "1"
GENERATED = Path("build/checked" if CHECKED else "build/cython")
SANITIZERS = FLAGS["SANITIZERS"] if CHECKED else []
OPENMP_PROBE = """
#include <omp.h>
int main(void) {
    int version = _OPENMP;
#pragma omp parallel
    omp_get_thread_num();
    return !version;
}
"""
# Where conda and Homebrew keep libomp.
LIBOMP_PREFIXES = [
    os.environ.get("CONDA_PREFIX", sys.base_prefix),
    "/opt/homebrew/opt/libomp",
    "/usr/local/opt/libomp",
]


def extension(name: str, source: Path, level: str, dtype: str) -> Extension:
    return Extension(
        f"cyem._kernels.{name}",
        [str(source)],
        include_dirs=[str(KERNELS / "include"), numpy.get_include()],
        depends=[str(header) for header in KERNELS.glob("include/**/*.h")],
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION"),
            # The kernels rely on inlining to specialise on layout and noise form.
            ("CYTHON_INLINE", "inline" if QUICK else "inline __attribute__((always_inline))"),
        ],
        extra_compile_args=[
            "-O1" if QUICK else "-O3",
            "-g0",
            "-Wno-unused-function",
            *FLAGS["for_engine"](level, dtype, sysconfig.get_platform()),
            *SANITIZERS,
        ],
        extra_link_args=["-O3", *FLAGS["EXACT_MATHS"], *SANITIZERS],
    )


def engine(level: str, dtype: str) -> Extension:
    name = f"engine_{level}_{dtype}"
    wrapper = GENERATED / f"{name}.pyx"
    if not wrapper.exists():
        GENERATED.mkdir(parents=True, exist_ok=True)
        wrapper.write_text(f'include "{KERNELS / "engine.pyx"}"\n')
    return extension(name, wrapper, level, dtype)


class ProbingBuild(build_ext):
    """Builds with OpenMP in the first way that the compiler accepts, or else without it."""

    def build_extensions(self) -> None:
        ways = [] if os.environ.get("CYEM_OPENMP") == "0" else FLAGS["for_openmp"](LIBOMP_PREFIXES)
        if way := next((way for way in ways if self.builds(OPENMP_PROBE, *way)), None):
            for module in self.extensions:
                module.extra_compile_args += way[0]
                module.extra_link_args += way[1]
        else:
            warnings.warn(
                "building cyem without OpenMP, so it will use one thread: see docs/installation.md",
                stacklevel=1,
            )
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def builds(self, source: str, to_compile: list[str], to_link: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(source)
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=to_compile)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=to_link)
            except (CompileError, LinkError):
                return False
        return True


has_levels = sysconfig.get_platform().endswith("x86_64") and not QUICK
levels = FLAGS["LEVELS"] if has_levels else ["baseline"]
modules = [engine(level, dtype) for level in levels for dtype in FLAGS["DTYPES"]]
modules.append(extension("scalar", KERNELS / "scalar.pyx", "baseline", "float64"))

setup(
    cmdclass={"build_ext": ProbingBuild},
    ext_modules=cythonize(
        modules,
        build_dir=str(GENERATED),
        include_path=["."],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
)
