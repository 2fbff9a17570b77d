"""Builds the C library for packets, if there is a compiler. All else is in pyproject.toml."""

import zlib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = "decentorch/mixing/drift/kernels.c"
# Results must be torch's, bit for bit. Loops with comparisons need the last flag to be vectorized.
FLAGS = ["-O3", "-fno-fast-math", "-ffp-contract=off", "-fno-trapping-math"]


class BuildLibrary(build_ext):
    def build_extension(self, extension: Extension) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = ["/fp:precise"] if is_msvc else FLAGS
        super().build_extension(extension)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # ctypes loads it, so it has no PyInit function.


library = Extension(
    "decentorch.mixing.drift._kernels",
    [SOURCE],
    define_macros=[("CHECKSUM", f"{zlib.crc32(Path(SOURCE).read_bytes())}u")],
    optional=True,
)
setup(ext_modules=[library], cmdclass={"build_ext": BuildLibrary})
