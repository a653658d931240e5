"""Runs the benchmarks named on the command line, or all of them, inside a private network namespace."""

import importlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

from dnsurvey.lab.machine.namespace import enter_namespace, ways_out

NAMES = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark {min(unknown)}; there are: {' '.join(NAMES)}")
    if not enter_namespace() or ways_out():
        sys.exit("the benchmarks need a private network namespace")
    sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for its `support`
    warnings.filterwarnings("ignore", "DSA is deprecated")
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    print(f"Lab results on {importlib.import_module('harness').hardware()}")
    for name in sys.argv[1:] or NAMES:
        with tempfile.TemporaryDirectory() as folder:
            importlib.import_module(f"bench_{name}").run(Path(folder))


if __name__ == "__main__":
    main()
