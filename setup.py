"""Builds the native extensions. Everything else is in pyproject.toml."""

import os
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No -march: vector code is picked at run time. No -ffast-math: it drops NaN checks, and changes the
# floating-point mode of the whole process. CFLAGS comes last so that it can add warnings or sanitizers.
FLAGS = ["-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv", "-fvisibility=hidden"]
FLAGS += os.environ.get("CFLAGS", "").split()
INCLUDES = ["ext/engine", "ext/loop", "firmware_proto/core", numpy.get_include()]


class BuildWhatChanged(build_ext):
    """Compiles a C file only if it, its flags, or a header that it includes has changed."""

    def build_extensions(self) -> None:
        self.parallel = self.parallel or 2
        if self.editable_mode:
            self.build_temp = "build/editable"  # in place of a temporary folder, so that the objects last
        compile_all = self.compiler.compile

        def compile_stale(sources: list[str], output_dir: str, **options: object) -> list[str]:
            objects = self.compiler.object_filenames(sources, output_dir=output_dir)
            for source, target in zip(sources, map(Path, objects), strict=True):
                if self.force or not is_current(target):
                    target.with_suffix(".flags").unlink(missing_ok=True)
                    compile_all([source], output_dir=output_dir, **options)
                    target.with_suffix(".flags").write_text(" ".join(FLAGS))
            return objects

        self.compiler.compile = compile_stale
        for module in self.extensions:
            objects = self.compiler.object_filenames(module.sources, output_dir=self.build_temp)
            if not all(is_current(Path(target)) for target in objects):
                Path(self.get_ext_fullpath(module.name)).unlink(missing_ok=True)
        super().build_extensions()


def is_current(target: Path) -> bool:
    """Tell whether an object file is newer than every file that -MMD listed for it."""
    try:
        rule = target.with_suffix(".d").read_text().partition(": ")[2].replace("\\\n", "")
        newest = max(Path(name).stat().st_mtime for name in rule.split())
        return newest <= target.stat().st_mtime and target.with_suffix(".flags").read_text() == " ".join(
            FLAGS
        )
    except OSError:
        return False


def extension(wrapper: str, c_folder: str | None = None) -> Extension:
    c_sources = sorted(map(str, Path(c_folder).glob("*.c"))) if c_folder else []
    return Extension(
        f"irsctl._native.{Path(wrapper).stem}",
        sources=[wrapper, *c_sources],
        include_dirs=INCLUDES,
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=[*FLAGS, "-MMD"],
        libraries=["m"],
    )


setup(
    ext_modules=cythonize(
        [
            extension("ext/engine/engine.pyx", "ext/engine"),
            extension("ext/loop/loop.pyx", "ext/loop"),
            extension("ext/boards/irsp_codec.pyx", "firmware_proto/core"),
            extension("ext/boards/board.pyx"),
            extension("ext/boards/irsp_driver.pyx"),
        ],
        build_dir="build/cython",
        include_path=["ext", "."],
        compiler_directives={"language_level": 3, "auto_pickle": False},
    ),
    cmdclass={"build_ext": BuildWhatChanged},
)
