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


def extension(name: str, wrapper: str, c_folder: str | None = None) -> Extension:
    return Extension(
        name,
        sources=[wrapper, *(sorted(glob(f"{c_folder}/*.c")) if c_folder else [])],
        depends=sorted(glob(f"{c_folder}/*.h")) if c_folder else [],
        include_dirs=["ext/engine", "ext/loop", "firmware_proto/core", numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=FLAGS,
        libraries=["m"],
    )


setup(
    ext_modules=cythonize(
        [
            extension("irsctl._engine", "ext/solver.pyx", "ext/engine"),
            extension("irsctl._loop", "ext/loop/loop.pyx", "ext/loop"),
            extension("irsctl._irsp", "ext/irsp.pyx", "firmware_proto/core"),
            extension("irsctl._board", "ext/boards/board.pyx"),
            extension("irsctl.boards.irsp", "ext/boards/irsp.pyx"),
        ],
        build_dir="build/cython",
        include_path=["ext", "."],
        compiler_directives={"language_level": 3, "auto_pickle": False},
    ),
    options={"build_ext": {"parallel": 2}},
)
