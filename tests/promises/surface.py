"""What a program can see of the installed dnsurvey, as lines of fact. An addition adds lines, and a break loses one.

This must run on the newest release, so it imports nothing internal. `run` takes a command's words and returns its
output. `files` is a copy of a release's folder.
"""

import contextlib
import inspect
import json
import re
import subprocess
import sys
import time
import urllib.request
from enum import Enum
from importlib.metadata import entry_points
from pathlib import Path
from typing import get_args, get_type_hints

import dns.message
import dns.query
import polars as pl
import typer

from dnsurvey import api

DNSURVEY = Path(sys.executable).with_name("dnsurvey")
TABLES = ("arrivals", "replies", "resolvers", "chains", "rdns", "pools", "domains", "servers", "clients")
_OPTION_KINDS = {
    bool: "is a flag",
    int: "takes a whole number",
    float: "takes a number",
    str: "takes text",
    Path: "takes a path",
}
_JSON_KINDS = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def commands(run, files):
    (script,) = entry_points(group="console_scripts", name="dnsurvey")
    yield from _command("dnsurvey", typer.main.get_command(inspect.getmodule(script.load()).app))


def _command(name, command):
    yield f"{name}: exists"
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    hints = get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    for parameter in command.params:
        hint = hints.get(parameter.name, bool)  # Typer adds the flags for completion
        spellings = [f"argument {arguments.index(parameter) + 1}"] if parameter in arguments else parameter.opts
        if parameter.required:
            yield f"{name}: requires {spellings[0]}"
        for spelling in spellings:
            yield from (f"{name}: {spelling} {fact}" for fact in _parameter(parameter, hint))
        yield from (f"{name}: {spelling} turns off {spellings[0]}" for spelling in parameter.secondary_opts)
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", inner)


def _parameter(parameter, hint):
    """The kind comes from the annotation, since Typer's own types change between its versions."""
    while get_args(hint):
        hint = get_args(hint)[0]
    if issubclass(hint, Enum):
        yield from (f"takes {choice.value}" for choice in hint)
    else:
        yield _OPTION_KINDS[hint]
    if parameter.multiple or parameter.nargs == -1:
        yield "takes several"
    if not parameter.required:
        default, shown = parameter.default, getattr(parameter, "show_default", None)
        if default is None and isinstance(shown, str) and (number := re.match(r"\d+", shown)):
            default = number[0]  # filled in later, so that --resume can tell that it was not given
        yield f"defaults to {_plain(default)}"


def _plain(value):
    value = value.value if isinstance(value, Enum) else value
    return f"{value:g}" if isinstance(value, float) else str(value)


def keys(name, value, path=""):
    """Every nested key, and its kind unless it is null."""
    yield f"{name}: {path or '.'}"
    if value is not None:
        yield f"{name}: {path or '.'} is {_JSON_KINDS.get(type(value), type(value).__name__)}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from keys(name, inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(name, inner, f"{path}[]")


def _json_of(run, command, *arguments):
    return keys(command, json.loads(run(*command.split(), *arguments, "--json")))


def json_of_analyses(run, files):
    db, asn, capture = ("--db", files / "survey.db"), files / "asn.tsv", files / "traffic.pcap"
    owners = ("--asn", asn, "--operators", f"public={_operator_file(files)}")
    yield from _json_of(run, "pools", *db, "--asn", asn)
    yield from _json_of(run, "pools", *db, *owners, "--scan", 1)
    yield from _json_of(run, "compare", 1, "latest", *db, *owners)
    yield from _json_of(run, "lookup", "127.16.0.1", *db)
    yield from _json_of(run, "status", *db)
    yield from _json_of(run, "channels report", *db)
    yield from _json_of(run, "dpar ingest", capture, "--source", "lab", "--db", files / "ingested.db")
    yield from _json_of(run, "dpar landscape", *db, "--asn", asn)
    yield from _json_of(run, "dpar prefixes", asn)
    yield from _json_of(run, "dpar zone", "127.16.0.0/16", *db)
    yield from _json_of(run, "dpar check", "v=dpar1 cookie")
    yield from _json_of(run, "simulate rounds", "--query-size", 33, "--answer-size", 500)
    yield from _json_of(run, "simulate chains", capture)
    yield from _json_of(run, "simulate delay", "--dns", files / "dns.log", "--conn", files / "conn.log")
    yield from _json_of(run, "simulate latency", *db)


def _operator_file(files):
    (files / "public.txt").write_text("127.0.0.0/9\n")
    return files / "public.txt"


def json_of_poisoning(run, files):
    return _json_of(run, "simulate poisoning")


def json_of_measurements(run, files):
    db = ("--db", files / "measured.db")
    with lab(files / "lab") as inside:
        yield from _json_of(inside, "scan", "127.16.0.0/28", *scan_options(0.2), *db)
        inside("scan", "127.16.0.0/20", *scan_options(0.5), "--rate", 8000, "--subnet-rate", 0, *db)
        yield from _json_of(inside, "profile", *scan_options(0.2), "--max-targets", 2, *db)
        yield from _json_of(inside, "channels measure", files / "top.txt", *measure_options(files / "lab"), *db)
    found = run("dpar", "check", "--address", "127.16.0.1", "--resolver", "127.0.7.9", "--json", status=1)
    yield from keys("dpar check --address", json.loads(found))
    found = run("guard-check", "example", "--server", "127.0.7.9", "--json", status=1)
    yield from keys("guard-check", json.loads(found))


def scan_options(cooldown):
    return ["--zone", "probe.example", "--allow-reserved", "--seed", 1, "--cooldown", cooldown]


def measure_options(folder):
    roots = ["--root-hints", folder / "root.hints", "--trust-anchor", folder / "root.key"]
    return [*roots, "--allow-reserved", "--rate", 0, "--vantage", "lab"]


def exports(run, files):
    db = files / "survey.db"
    for table in TABLES:
        header = run("export", table, "--db", db).splitlines()[0]
        yield from (f"{table}: CSV has {column}" for column in header.split(","))
        run("export", table, "--db", db, "-o", files / "table.parquet")
        yield from _columns(f"{table}: Parquet", pl.read_parquet(files / "table.parquet"))
        yield from _columns(f"{table}: api.table", api.table(table, db))


def column_order(run, files):
    """New columns go last, so each released one keeps its place."""
    (files / "share.key").write_bytes(bytes(range(32)))
    for table in TABLES:
        for name, options in ((table, ()), (f"{table}, pseudonymised", ("--pseudonymise", files / "share.key"))):
            header = run("export", table, "--db", files / "survey.db", *options).splitlines()[0]
            yield from (f"{name}: column {place:02} is {column}" for place, column in enumerate(header.split(","), 1))


def _columns(name, frame):
    return (f"{name} has {column} as {kind}" for column, kind in frame.schema.items())


def python_api(run, files):
    for name in api.__all__:
        member = getattr(api, name)
        yield f"{name}: exists"
        if inspect.isfunction(member):
            yield from _signature(name, member)
    try:
        api.pools(files / "absent.db")
    except api.DnsurveyError:
        yield "DnsurveyError: is raised for a mistake"
    db, asn = files / "survey.db", files / "asn.tsv"
    calls = {
        "pools": (db, asn),
        "compare": ("1", "latest", db, asn),
        "channels": (db,),
        "landscape": (db, asn),
        "prefixes": (asn,),
        "simulate_rounds": (33, 500),
        "simulate_chains": (files / "traffic.pcap",),
        "simulate_delay": (files / "dns.log", files / "conn.log"),
        "simulate_latency": (db,),
    }
    for name, arguments in calls.items():
        result = getattr(api, name)(*arguments)
        yield f"{name}: returns a Result: {isinstance(result, api.Result)}"
        for member in (member for member in dir(result) if not member.startswith("_")):
            yield f"{name}: result.{member} is a {type(getattr(result, member)).__name__}"
        yield from (f"{name}: figure {n} is a {type(f).__name__}" for n, f in enumerate(result.figures(), 1))
        yield from (f"{name}: data has {key}" for key in result.data)
        for title, frame in result.frames.items():
            yield from _columns(f"{name}: frame {title}", frame)


def _signature(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        if parameter.kind is parameter.VAR_POSITIONAL:
            yield f"{name}: takes any number of arguments from place {place}"
            continue
        if parameter.kind is parameter.VAR_KEYWORD:
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}: takes {parameter.name} in place {place}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name}: takes {parameter.name} by name"
        if parameter.default is parameter.empty:
            yield f"{name}: requires {parameter.name}"
        else:
            yield f"{name}: {parameter.name} defaults to {_plain(parameter.default)}"


def metrics(run, files):
    nobody = "127.0.7.9"
    (files / "root.hints").write_text(f". 3600 NS a.root.\na.root. 3600 A {nobody}\n")
    guard = ["guard", "example", "--backend", nobody, "--dpar-resolver", nobody]
    servers = {
        "127.0.7.1": [*guard, "--dpar"],
        "127.0.7.2": [*guard, "--dpar-log-only"],
        "127.0.7.3": ["cguard", "--root-hints", files / "root.hints", "--allow-reserved"],
        "127.0.7.4": ["serve", "example", "--metrics", "127.0.7.4", "--db", files / "served.db"],
    }
    for address, words in servers.items():
        timeout = ["--timeout", 0.3] * (words[0] != "serve")
        with _started([*words, "--listen", address, *timeout], files / "log", "listening", "counters at"):
            dns.query.udp(dns.message.make_query("www.example", "A"), address, timeout=60)
            yield from _metrics(words[0], files / "log")
    scan = ["scan", nobody, *scan_options(60), "--metrics", "127.0.7.5", "--db", files / "scanned.db"]
    with _started(scan, files / "log", "counters at", "scan 1:"):
        yield from _metrics("scan", files / "log")


def _metrics(command, log):
    url = re.search(r"counters at (\S+)", log.read_text())[1]
    text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60).read().decode()
    yield f"{command}: offers {url}"
    yield from (f"{name}: is a {kind}" for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", text, re.M))
    # Which ICMP errors have come by now is chance.
    labelled = re.findall(r"^(\w+)\{(.*)\}", text, re.M)
    yield from (f"{name}: has {labels}" for name, labels in labelled if "icmp" not in labels)


@contextlib.contextmanager
def lab(folder):
    """Yields a `run` for the lab's own network."""
    with _started(["lab", "--resolvers", 100, "--out", folder], folder.with_suffix(".log"), "is listening") as log:
        entrance = ["nsenter", "--net", "-t", re.search(r"nsenter .* -t (\d+)", log)[1]]
        yield lambda *words, status=0: run_installed(*words, status=status, launcher=entrance)


def run_installed(*words, status=0, launcher=()):
    done = subprocess.run([*launcher, DNSURVEY, *map(str, words)], capture_output=True, text=True, timeout=900)
    assert done.returncode == status, done.stderr
    return done.stdout


@contextlib.contextmanager
def _started(words, log, *signs):
    with log.open("w") as file, subprocess.Popen([DNSURVEY, *map(str, words)], stdout=file, stderr=file) as process:
        try:
            deadline = time.monotonic() + 120
            while not all(sign in log.read_text() for sign in signs):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.02)
            yield log.read_text()
        finally:
            process.terminate()
            if words[0] == "scan":  # which would wait for late replies
                process.kill()


_JSON = (json_of_analyses, json_of_measurements, json_of_poisoning)
PARTS = {part.__name__: part for part in (commands, *_JSON, exports, column_order, python_api, metrics)}
