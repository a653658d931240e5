"""Rules about the project as a whole."""

import ast
import dataclasses
import inspect
import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from dnsurvey.cli import channels, defences
from dnsurvey.defense.cguard.server import CguardOptions
from dnsurvey.defense.guard.options import GuardOptions
from dnsurvey.lab.machine.namespace import require_isolation, ways_out
from dnsurvey.scanner.channels.measure import MeasureOptions
from support.commands import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()
# The rows of the page's table of layers, the lowest first.
LAYERS = [
    set(re.findall(r"`(\w+)`", row.split("|")[1]))
    for row in reversed(PAGE.partition("## Layers")[2].partition("\n## ")[0].splitlines())
    if row.startswith("| `")
]
RANK = {folder: rank for rank, layer in enumerate(LAYERS) for folder in layer}


def test_the_namespace_has_no_way_out():
    assert ways_out() == []
    routes = subprocess.run(["ip", "-o", "route", "show", "table", "all"], capture_output=True, text=True, check=True)
    assert {line.split(" dev ")[1].split()[0] for line in routes.stdout.splitlines()} == {"lo"}
    assert "default" not in routes.stdout
    assert os.readlink("/proc/thread-self/ns/net") != os.readlink(f"/proc/{os.getppid()}/ns/net")


def test_a_way_out_is_noticed():
    subprocess.run(["ip", "link", "add", "near", "up", "type", "veth", "peer", "name", "far"], check=True)
    try:
        assert ways_out() == ["near"]
        with pytest.raises(RuntimeError, match="near"):
            require_isolation()
    finally:
        subprocess.run(["ip", "link", "del", "near"], check=True)


def imports(path):
    """The modules and packages of ours that a file imports, each as its path from the top."""
    text, here = path.read_text(), path.relative_to(ROOT).parts
    if path.suffix == ".py":
        found = [(n.level, n.module or "") for n in ast.walk(ast.parse(text)) if isinstance(n, ast.ImportFrom)]
    else:
        found = [(len(dots), name) for dots, name in re.findall(r"from (\.*)([\w.]*) c?import", text)]
    assert not any(level == 0 and name.startswith("dnsurvey") for level, name in found), f"{path}: absolute import"
    return {(*here[: len(here) - level], *filter(None, name.split("."))) for level, name in found if level}


EDGES = [
    (path.relative_to(ROOT).parts, target)
    for folder in RANK
    for pattern in ("*.py", "*.pyx", "*.pxd", "*.pyi")
    for path in (ROOT / folder).rglob(pattern)
    for target in imports(path)
]
# Within these folders too, each subfolder imports only from those in earlier groups.
SUBFOLDERS = {
    "scanner": ["engine", "survey profile channels"],
    "analysis": ["views", "survey channels dpar", "profile simulations", "study", "report"],
}


def test_imports_run_downward():
    assert (("scanner", "survey", "job.py"), ("scanner", "engine", "core")) in EDGES
    assert [(own, other) for own, other in EDGES if own[0] != other[0] and RANK[other[0]] >= RANK[own[0]]] == []


@pytest.mark.parametrize("folder", SUBFOLDERS)
def test_imports_run_downward_between_subfolders(folder):
    rank = {name: rank for rank, names in enumerate(SUBFOLDERS[folder]) for name in names.split()}
    across = [(own, other) for own, other in EDGES if own[0] == other[0] == folder and own[1] != other[1]]
    assert across and [(own, other) for own, other in across if rank[other[1]] >= rank[own[1]]] == []


def test_the_engines_core_has_no_socket_clock_or_database():
    engine = ROOT / "scanner/engine"
    core = [engine / f"{name}.py" for name in ("core", "events", "path", "pacing", "upstreams")]
    core += [path for path in engine.glob("sweeps/*.py") if path.name != "past.py"]
    assert {other[0] for path in core for other in imports(path)} == {"base", "protocol", "scanner"}
    assert not [
        path for path in core if re.search(r"^(import|from) (time|socket|select|sqlalchemy)\b", path.read_text(), re.M)
    ]


def test_the_tree_matches_the_architecture_page():
    top = {path.parent for path in ROOT.glob("*/__init__.py")}
    assert {folder.name for folder in top} == set(RANK)
    folders = {path.parent.relative_to(ROOT) for folder in top for path in folder.rglob("__init__.py")}
    named = {Path(name) for name in re.findall(r"`([a-z_]+/[a-z_/]*)`", PAGE) if name.endswith("/")}
    assert {folder for folder in folders if folder.parts[1:] and folder.name != "versions"} == {
        p for p in named if p.parts[1:] and p.parts[0] != "tests"
    }
    packaged = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(packaged) == {".".join(("dnsurvey", *folder.parts)) for folder in folders}
    for folder in ("scanner", "analysis"):
        assert [path.name for path in (ROOT / folder).glob("*.py*")] == ["__init__.py"]


def test_analysis_writes_nothing_but_its_derived_tables():
    writers = [
        path.name for path in (ROOT / "analysis").rglob("*.py") if re.search(r"database\.write\(", path.read_text())
    ]
    assert writers == ["derived_tables.py"]


@pytest.mark.parametrize(
    ("command", "options"),
    [(defences.guard, GuardOptions), (defences.cguard, CguardOptions), (channels.measure, MeasureOptions)],
)
def test_commands_have_the_defaults_of_their_options(command, options):
    """The command line repeats them, since importing the options would slow down --help."""
    shown = {name: p.default for name, p in inspect.signature(command).parameters.items()}
    numbers = {f.name: f.default for f in dataclasses.fields(options) if isinstance(f.default, int | float)}
    shared = numbers.keys() & shown.keys()
    assert len(shared) > 4 and {name: shown[name] for name in shared} == {name: numbers[name] for name in shared}
