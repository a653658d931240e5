"""How a command's words are read, and how its --help shows them."""

import functools
import inspect
import re
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from os.path import exists, isfile
from pathlib import Path
from typing import Any, get_args

from typer.core import TyperCommand

from ..base.errors import DnsurveyError
from ..db.output import protecting
from ..inputs import columns
from ..inputs.words import as_unicode

_OPTION = re.compile(r"-[^\d.]")  # and not `-` for standard input, or a negative number
_ADDRESS = r"[\d.]+\.\d+|[\da-f]*:[\da-f:.]*(%\w+)?"
_TAKES_FILES = re.compile(r"TARGET|FILE|PATH|DB|TABLE|CAPTURE")
_TAKES_ADDRESSES = re.compile(r"TARGET|PREFIX|ADDRESS")
_SEVERAL_FILES = re.compile(r"(FILE|TABLE|TARGET)\]?\.\.\.")
_IS_TEXT = re.compile(r"\[?(NAME|TEXT|SURVEY|OLD|NEW|ROUND|ZONE|DOMAIN)\]?(\.\.\.)?\]?")
_OUTPUTS = ("output", "figure", "parts", "out")  # any other parameter may name an input
# What an option's value looks like, by the name that --help gives it.
_SHAPES = {
    "ID": r"-?\d+",
    "NAME=FILE": r".+=.+",
    "ENDPOINT": rf"{_ADDRESS}|[\d.]+:\d+|\[.+\](:\d+)?",
    "CIDR": rf"({_ADDRESS})(/\d+)?",
}


@dataclass
class _Word:
    """A word that is neither an option nor the value right after one."""

    at: int
    text: str
    after: Any  # the option of several values that it follows, if any

    @property
    def looks_like_value(self) -> bool:
        kind = (self.after.metavar or "").removesuffix("...")
        if kind in _SHAPES:
            return re.fullmatch(_SHAPES[kind], self.text, re.I) is not None
        is_file = isfile(self.text) or ("=]" in kind and isfile(self.text.partition("=")[2]))
        return bool(_TAKES_FILES.search(kind)) and (self.text == "-" or is_file)


class Command(TyperCommand):
    """Reads `--listen A B` as `--listen A --listen B`, and shows arguments as their metavars spell them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        words, given = self._loose_words(args[:end])
        if not ctx.resilient_parsing:
            for option in (option for option, count in given.items() if count > 1):
                print(f"warning: {option.opts[-1]} takes one value, so only the last one given counts", file=sys.stderr)
            args = list(args)
            for word in _further_values(words, self._arguments, len(args[end + 1 :])):
                args[word.at] = f"{max(word.after.opts, key=len)}={word.text}"
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        """No output may replace a file that the command was given, also as NAME=FILE."""
        self._decode_texts(ctx.params)
        given = [value for name, value in ctx.params.items() if name not in _OUTPUTS]
        values = [one for value in given for one in (value if isinstance(value, list | tuple) else [value])]
        texts = [str(value) for value in values if isinstance(value, str | Path)]
        with protecting(Path(name) for text in texts for name in (text, text.partition("=")[2]) if isfile(name)):
            return super().invoke(ctx)

    def _decode_texts(self, values: dict[str, Any]) -> None:
        for param in (param for param in self.params if _IS_TEXT.fullmatch(param.metavar or "")):
            name = param.name or ""
            if isinstance(value := values.get(name), str):
                values[name] = as_unicode(value)
            elif isinstance(value, list | tuple):
                values[name] = type(value)(map(as_unicode, value))

    @property
    def _arguments(self) -> list[Any]:
        return [param for param in self.params if param.param_type_name == "argument"]

    def _loose_words(self, args: list[str]) -> tuple[list[_Word], Counter[Any]]:
        """Those words, and how often each option of one value is given."""
        options: dict[str, Any] = {name: p for p in self.params for name in p.opts if name.startswith("-")}
        words, given, listing, is_value = [], Counter[Any](), None, False
        for at, text in enumerate(args):
            if is_value:
                is_value = False
            elif _OPTION.match(text):
                name, joined = text.partition("=")[:2] if text.startswith("--") else (text[:2], text[2:])
                option = options.get(name)
                takes_value = option is not None and not option.is_flag
                is_value = takes_value and not joined
                is_repeatable = option is not None and option.multiple
                listing = option if is_repeatable and name != "--column" else None  # whose names could be any word
                given[option] += takes_value and not is_repeatable
            else:
                words.append(_Word(at, text, listing))
        return words, given

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *map(_shown, self._arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer's releases decorate metavars differently, and some add Python's types."""
        rows: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                if param.param_type_name == "argument":
                    rows["Arguments"].append((_shown(param), record[1]))
                else:
                    rows["Options"].append((re.sub(r"<(.*)>", _plain_type, record[0]), record[1]))
        for title in filter(rows.get, rows):
            with formatter.section(title):
                formatter.write_dl(rows[title])


def _shown(argument: Any) -> str:
    name = argument.metavar or argument.name.upper() + "..." * (argument.nargs == -1)
    return name if argument.required or name.startswith("[") else f"[{name}]"


def _plain_type(found: re.Match[str]) -> str:
    return f"[{found[1]}]" if "|" in found[1] else "VALUE"


def _further_values(words: list[_Word], arguments: list[Any], after_dashes: int) -> list[_Word]:
    """The words that belong to the option before them. The others are the command's arguments."""
    trailing = [word for word in words if word.after]
    if not any(argument.nargs == -1 for argument in arguments):
        missing = max(0, len(arguments) - after_dashes - (len(words) - len(trailing)))
        # The arguments are those that look least like values, and of these the last.
        return sorted(trailing, key=lambda word: (word.looks_like_value, -word.at))[missing:]
    values, last_argument = [], None
    for word in words:
        continues_arguments = last_argument is not None and last_argument.at == word.at - 1
        if not word.after or continues_arguments:
            last_argument = word
        elif last_argument or _is_value(word, _shown(arguments[-1]), bool(after_dashes)):
            values.append(word)
        else:
            last_argument = word
    return values


def _is_value(word: _Word, argument: str, arguments_follow: bool) -> bool:
    """For a word that comes before any argument, and so could be the first."""
    if arguments_follow or not word.looks_like_value:
        return arguments_follow
    if _TAKES_FILES.search(argument) and (word.text == "-" or isfile(word.text)):
        # Read the wrong way, a second opt-out list would become a list of targets.
        name = word.after.opts[-1]
        raise DnsurveyError(f"is {word.text} one more {name}? If so, repeat {name} before it; if not, put it first")
    return not (_TAKES_ADDRESSES.search(argument) and re.fullmatch(rf"({_ADDRESS})(/\d+)?", word.text, re.I))


def with_columns(command: Callable[..., None], option: Any) -> Callable[..., None]:
    """The command with `option` as one more parameter, if its metavars show that it takes such files."""
    signature = inspect.signature(command)
    takers = [name for name, parameter in signature.parameters.items() if _takes_lists(parameter)]
    if not takers:
        return command

    @functools.wraps(command)
    def run(column: list[str] | None = None, **values: Any) -> None:
        columns.forget()
        if column:
            from ..inputs.column_options import choose_columns

            files = [path for name in takers for path in _files_in(values[name])]
            choose_columns(
                column,
                list(dict.fromkeys(files)),
                opt_outs=[*_files_in(values.get("blocklist")), *_files_in(values.get("opt_outs"))],
            )
        command(**values)

    added = inspect.Parameter("column", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
    vars(run)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), added])
    run.__annotations__ = {**command.__annotations__, "column": option}
    return run


def _takes_lists(parameter: inspect.Parameter) -> bool:
    kind, *notes = get_args(parameter.annotation) or [None]
    metavar = "".join(getattr(note, "metavar", None) or "" for note in notes)
    is_argument = any(type(note).__name__ == "ArgumentInfo" for note in notes)
    is_one = metavar in ("FILE", "LIST") and ((is_argument and kind is Path) or kind == list[Path] | None)
    return is_one or _SEVERAL_FILES.search(metavar) is not None


def _files_in(value: Any) -> list[Path]:
    """Words may also be addresses, or NAME=FILE."""
    words = value if isinstance(value, list) else [value] * (value is not None)
    paths = [Path(word if exists(word) else str(word).partition("=")[2] or word) for word in words]
    return [path for path in paths if str(path) == "-" or exists(path)]
