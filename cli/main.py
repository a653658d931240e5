"""The entry point. Commands import their work only when they run, so that --help is quick."""

import errno
import gc
import io
import logging
import os
import sys
import warnings
from typing import Annotated

import typer

from ..analysis.views.sections import printable
from ..base.errors import DnsurveyError, IncompleteError
from ..base.version import VERSION
from . import channels, data, defences, dpar, files, opt_outs, probe_server, profile, simulate, study, survey
from .common import group

_PASSING_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.ENOBUFS, errno.ENETDOWN, errno.ENETUNREACH)

app = group("Measure the DNS, and run three defences. New here? Start with `dnsurvey demo`.", True)
for commands in (probe_server.app, survey.app, profile.app, study.app, opt_outs.app, defences.app, data.app, files.app):
    app.add_typer(commands)
app.add_typer(channels.app, name="channels")
app.add_typer(dpar.app, name="dpar")
app.add_typer(simulate.app, name="simulate")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dnsurvey {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    warnings.filterwarnings("ignore", module=r"dns\.dnssecalgs")  # about DSA, which we never use
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainText())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("dnsurvey").setLevel(logging.INFO)


class _PlainText(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        label = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        return label + printable(record.message)


def main() -> None:
    gc.set_threshold(50_000)  # at the default, collecting takes a tenth of a short command's time
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and no work here needs them
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # text that the locale lacks is no reason to fail
    try:
        app(prog_name="dnsurvey")
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (DnsurveyError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        print(f"error: {printable(message)}", file=sys.stderr)
        may_pass = isinstance(error, IncompleteError) or getattr(error, "errno", None) in _PASSING_FAULTS
        sys.exit(1 if may_pass else 2)
    finally:
        gc.freeze()  # spares the exit a search of every module for garbage
