"""What the demo finds with the real commands, set beside the lab's truth."""

import contextlib
import json
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ..analysis.views.sections import percent
from ..base.errors import DnsurveyError
from .internet import Internet
from .machine.programs import DNSURVEY


class Check(NamedTuple):
    name: str
    found: object
    true: object
    is_same: bool


class Part(NamedTuple):
    title: str
    finding: str
    checks: list[Check]


@contextlib.contextmanager
def started(lab: Internet, *arguments: object) -> Iterator["subprocess.Popen[str]"]:
    """A command, which must succeed. Its log is kept from the screen."""
    words, path = list(map(str, arguments)), lab.folder / "commands.log"
    with path.open("a") as log:
        print("$ dnsurvey", *words, file=log, flush=True)
        with subprocess.Popen([*DNSURVEY, *words], stdout=subprocess.PIPE, stderr=log, text=True) as process:
            try:
                yield process
                process.wait(600)
            finally:
                process.kill()
    if process.returncode:
        raise DnsurveyError(f"`dnsurvey {words[0]}` ended with status {process.returncode}; see {path}")


def command(lab: Internet, *arguments: object) -> str:
    with started(lab, *arguments) as process:
        return process.communicate(timeout=600)[0]


def result(lab: Internet, *arguments: object) -> dict[str, Any]:
    return json.loads(command(lab, *arguments, "--db", lab.db, "--json"))


def exported(lab: Internet, table: str, *options: object) -> list[dict[str, Any]]:
    db = [] if "--db" in options else ["--db", lab.db]
    return list(map(json.loads, command(lab, "export", table, *db, "--format", "jsonl", *options).splitlines()))


def compared(found: Any, true: Any, path: str = "") -> Iterator[Check]:
    """One check for each value in `true`, which may be nested."""
    if isinstance(true, Mapping):
        for key, value in true.items():
            yield from compared(found.get(key, 0), value, f"{path} {key}".strip())
    else:
        yield Check(path.replace("_", " "), _shown(found), _shown(true), found == true)


def one_by_one(name: str, found: Mapping[Any, Any], true: Mapping[Any, Any]) -> Check:
    return Check(name, sum(found.get(key) == value for key, value in true.items()), len(true), found == true)


def all_same(checks: Iterable[Check]) -> bool:
    return all(check.is_same for check in checks)


def _shown(value: Any) -> object:
    if isinstance(value, list):
        return " ".join(percent(item).rstrip("%") if isinstance(item, float) else str(item) for item in value)
    return percent(value) if isinstance(value, float) else value
