"""Compiles every .pyx file; all other packaging is in pyproject.toml."""

import os
import shutil
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

LINUX_ONLY = {"defense", "scanner", "transport"}
HEADERS = Path("build/headers")
# Cython's own support code, compiled once. A copy in every module would nearly double the time of a build.
RUNTIME = Path("base/_cython_runtime.c")
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()


def sources(pattern: str) -> list[Path]:
    found = (path for folder in Path().glob("*/__init__.py") for path in folder.parent.rglob(pattern))
    return sorted(path for path in found if sys.platform == "linux" or path.parts[0] not in LINUX_ONLY)


def module_name(source: Path) -> str:
    return ".".join(("dnsurvey", *source.with_suffix("").parts))


def extensions() -> list[Extension]:
    # Cython finds a .pxd by its module's installed name, which the checkout's layout lacks.
    for header in sources("*.pxd"):
        copy = HEADERS / "dnsurvey" / header
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(header, copy)
    flags = {"define_macros": [("_GNU_SOURCE", "1")], "extra_compile_args": ["-O2", "-g0"]}
    return cythonize(
        [Extension(module_name(path), [str(path)], **flags) for path in (*sources("*.pyx"), RUNTIME)],
        build_dir="build/cython",
        include_path=[str(HEADERS)],
        compiler_directives={"language_level": 3, "cdivision": True},
        shared_utility_qualified_name=module_name(RUNTIME),
        nthreads=CORES,
    )


if __name__ == "__main__":  # Cython's workers may import this file
    setup(ext_modules=extensions(), scripts=["systemd/dnsurvey-weekly"], options={"build_ext": {"parallel": CORES}})
