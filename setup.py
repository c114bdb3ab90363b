"""Builds the native extensions. Everything else is in pyproject.toml."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

extensions = [
    Extension(
        "irsctl._irsp",
        sources=["ext/irsp.pyx", *sorted(glob("firmware_proto/core/*.c"))],
        depends=sorted(glob("firmware_proto/core/*.h")),
        include_dirs=["firmware_proto/core"],
    ),
]

setup(ext_modules=cythonize(extensions, build_dir="build/cython", language_level=3))
