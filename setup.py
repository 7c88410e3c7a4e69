"""Builds the engine once for each CPU level and state type, from one source."""

import os
import runpy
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
GENERATED = Path("build/checked" if CHECKED else "build/cython")
SANITIZERS = FLAGS["SANITIZERS"] if CHECKED else []
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_num_procs(); }"


def extension(name: str, source: Path, level: str, dtype: str) -> Extension:
    return Extension(
        f"cyem._kernels.{name}",
        [str(source)],
        include_dirs=[str(KERNELS / "include"), numpy.get_include()],
        depends=[str(header) for header in KERNELS.glob("include/**/*.h")],
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION"),
            # The kernels rely on inlining to specialise on layout and noise form.
            ("CYTHON_INLINE", "inline __attribute__((always_inline))"),
        ],
        extra_compile_args=[
            "-O3",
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
    def build_extensions(self) -> None:
        if os.environ.get("CYEM_OPENMP") != "0" and self.builds(OPENMP_PROBE, ["-fopenmp"]):
            for module in self.extensions:
                module.extra_compile_args.append("-fopenmp")
                module.extra_link_args.append("-fopenmp")
        else:
            warnings.warn("building cyem without OpenMP: it will use one thread", stacklevel=1)
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def builds(self, source: str, flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(source + "\n")
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flags)
            except (CompileError, LinkError):
                return False
        return True


levels = FLAGS["LEVELS"] if sysconfig.get_platform().endswith("x86_64") else ["baseline"]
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
