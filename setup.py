"""Builds the native extensions. Everything else is in pyproject.toml."""

import os
from glob import glob

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: vector code is picked at run time. No -ffast-math: it drops NaN checks, and changes the
# floating-point mode of the whole process. CFLAGS comes last so that it can add warnings or sanitizers.
FLAGS = ["-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv", "-fvisibility=hidden"]
FLAGS += os.environ.get("CFLAGS", "").split()


def extension(name: str, wrapper: str, folder: str) -> Extension:
    return Extension(
        name,
        sources=[wrapper, *sorted(glob(f"{folder}/*.c"))],
        depends=sorted(glob(f"{folder}/*.h")),
        include_dirs=[folder, numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=FLAGS,
        libraries=["m"],
    )


setup(
    ext_modules=cythonize(
        [
            extension("irsctl._engine", "ext/solver.pyx", "ext/engine"),
            extension("irsctl._irsp", "ext/irsp.pyx", "firmware_proto/core"),
        ],
        build_dir="build/cython",
        include_path=["ext"],
        language_level=3,
    )
)
