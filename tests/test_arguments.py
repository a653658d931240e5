"""Every command's words are read as their writer meant them, and its --help shows no Python."""

import itertools
import re

import pytest
import typer.main

from dnsurvey.base.errors import DnsurveyError
from dnsurvey.cli.main import app


def commands(group, path=()):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


COMMANDS = dict(commands(typer.main.get_command(app)))
LISTS = [(name, p) for name, command in COMMANDS.items() for p in command.params if getattr(p, "multiple", False)]
LISTS = [pytest.param(name, p, id=f"{name} {p.opts[-1]}") for name, p in LISTS if p.opts[-1] != "--column"]
VALUES = {
    "ID": ["1", "-4"],
    "NAME=FILE": ["a=one", "b=two"],
    "ENDPOINT": ["127.0.0.1:53", "[::1]:53"],
    "CIDR": ["127.0.0.0/8", "::1/128"],
    **dict.fromkeys(("FILE", "TABLE", "LOG"), ("one", "two")),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("one", "two"):
        (tmp_path / name).touch()


def parsed(name, *words):
    """The options and the arguments as the parser hands them on. Nothing is run."""
    command, seen = COMMANDS[name], []
    context = command.context_class(command)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(typer.core.TyperCommand, "parse_args", lambda _, __, args: seen.extend(args))
        command.parse_args(context, list(words))
    values, rest, _ = command.make_parser(context).parse_args(seen)
    assert not rest
    given = [values.get(p.name) for p in command.params if p.param_type_name == "argument"]
    listed = (value if isinstance(value, tuple | list) else [value] for value in given)
    return values, [word for word in itertools.chain(*listed) if isinstance(word, str)]


@pytest.mark.parametrize(("name", "option"), LISTS)
def test_several_values_in_every_order(name, option):
    kind, flag = option.metavar.removesuffix("..."), option.opts[-1]
    first, second = VALUES.get(kind, ["x", "y"])
    own = [p for p in COMMANDS[name].params if p.param_type_name == "argument"]
    arguments = [f"argument-{n}" for n in range(len(own))]
    is_open = any(p.nargs == -1 for p in own)
    repeated = [flag, first, flag, second]
    for listed in (repeated, [flag, first, second], [f"{flag}={first}", second]):
        orders = [([*arguments, *listed], arguments), ([*listed, "--", *arguments], arguments)]
        if listed is repeated or kind in VALUES or not is_open:  # else nothing tells a value from an argument
            orders.append(([*listed, *arguments], arguments))
            orders.append(([*arguments[:1], *listed, *arguments[1:]], arguments))
            orders += [(listed, [])] * (not any(p.required for p in own) and (kind in VALUES or not own))
        for words, expected in orders:
            try:
                values, found = parsed(name, *words)
            except DnsurveyError as error:
                assert f"is two one more {flag}?" in str(error) and is_open and listed is not repeated
                assert words[0].startswith(flag) and not (expected and "--" in words)
            else:
                assert (values[option.name], found) == ([first, second], expected), words


@pytest.mark.parametrize(
    ("line", "option", "values", "arguments"),
    [
        ("forget --scan 1 4 --yes", "scans", ["1", "4"], []),
        ("forget --scan 1 192.0.2.0/24", "scans", ["1"], ["192.0.2.0/24"]),
        ("scan --blocklist one 192.0.2.1 two", "blocklist", ["one"], ["192.0.2.1", "two"]),
        ("scan --canary 127.0.0.1 127.0.0.2", "canary", ["127.0.0.1"], ["127.0.0.2"]),
        ("scan --blocklist one -- two --blocklist", "blocklist", ["one"], ["two", "--blocklist"]),
        ("compare --asn one old --db x new", "asn", ["one"], ["old", "new"]),
        ("compare --asn one two --operators a=one b=two old new", "asn", ["one", "two"], ["old", "new"]),
        ("export -oout rdns --asn one two", "asn", ["one", "two"], ["rdns"]),
    ],
)
def test_what_could_be_either(line, option, values, arguments):
    found, rest = parsed(*line.split())
    assert (found[option], rest) == (values, arguments)


def test_standard_input_is_an_argument():
    values, arguments = parsed("channels measure", "-", "--blocklist", "one", "two")
    assert (values["blocklist"], arguments) == (["one", "two"], ["-"])


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_no_python(name):
    command = COMMANDS[name]
    text = command.get_help(command.context_class(command, info_name=name))
    assert not re.search(r"<[a-z]+[^<>]*>|list\[|\[\[|\.\.\.[]}]\.\.\.|\{[A-Z]| VALUE ", text), text
    for argument in (p for p in command.params if p.param_type_name == "argument"):
        assert argument.metavar in text.partition("\n\n")[0] and argument.help.split()[0] in text
