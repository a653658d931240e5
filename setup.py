"""Compiles every .pyx file; all other packaging is in pyproject.toml."""

import os
import shutil
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

LINUX_ONLY = {"defense", "scanner", "transport"}
HEADERS = Path("build/headers")


def sources(pattern: str) -> list[Path]:
    found = (path for folder in Path().glob("*/__init__.py") for path in folder.parent.rglob(pattern))
    return sorted(path for path in found if sys.platform == "linux" or path.parts[0] not in LINUX_ONLY)


# Cython finds a .pxd by its module's installed name, which the checkout's layout lacks.
for header in sources("*.pxd"):
    copy = HEADERS / "dnsurvey" / header
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy2(header, copy)

setup(
    ext_modules=cythonize(
        [
            Extension(
                ".".join(("dnsurvey", *path.with_suffix("").parts)),
                [str(path)],
                define_macros=[("_GNU_SOURCE", "1")],
                extra_compile_args=["-O2", "-g0"],
            )
            for path in sources("*.pyx")
        ],
        build_dir="build/cython",
        include_path=[str(HEADERS)],
        compiler_directives={"language_level": 3, "cdivision": True},
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
