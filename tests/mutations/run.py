"""Breaks each rule in a copy of the source, and reports any for which no test fails.

Arguments pick the rules whose file or name holds one of them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .rules import RULES

ROOT = Path(__file__).parents[2]


def copy_source(copy):
    for name in subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines():
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    compile_source(copy)


def compile_source(copy):
    subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=copy, check=True, capture_output=True)


def first_failure(tests, copy):
    """The test that fails on the copy, with its message, or None."""
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", *(f"tests/{test}" for test in tests.split())]
    environment = os.environ | {"PYTHONPATH": str(copy.parent), "COLUMNS": "200"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode == 0:
        return None
    if failed := re.search(r"^(?:FAILED|ERROR) (\S+::.*)", done.stdout, re.MULTILINE):
        return failed[1]
    sys.exit(f"the tests did not run:\n{done.stdout}{done.stderr}")


def failure_without(rule, copy):
    path = copy / rule.file
    whole = path.read_text()

    def install(text):
        path.write_text(text)
        if path.suffix != ".py":
            compile_source(copy)

    install(whole.replace(rule.right, rule.wrong))
    failure = first_failure(rule.tests, copy)
    install(whole)
    return failure


def main(words):
    rules = [rule for rule in RULES if not words or any(word in f"{rule.file} {rule.name}" for word in words)]
    with tempfile.TemporaryDirectory() as folder:
        copy_source(copy := Path(folder, "dnsurvey"))
        tests = dict.fromkeys(test for rule in rules for test in rule.tests.split())
        if failure := first_failure(" ".join(tests), copy):
            sys.exit(f"with nothing broken, this fails: {failure}")
        missed = 0
        for rule in rules:
            failure = failure_without(rule, copy)
            missed += failure is None
            print(f"{rule.name}: {failure or 'NO TEST FAILS'}", flush=True)
    print(f"{len(rules) - missed} of {len(rules)} broken rules fail a test")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
