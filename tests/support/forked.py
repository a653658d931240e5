"""Starts dnsurvey from a process that has already imported it, which saves about a second each time."""

import contextlib
import multiprocessing
import os
import sys

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(
            "dnsurvey.cli.main",
            "dnsurvey.api",
            "dnsurvey.adns_probe.server",
            "dnsurvey.scanner.engine.run",
            "dnsurvey.scanner.survey.job",
            "dnsurvey.scanner.profile.job",
        ),
        *("dnsurvey.scanner.channels.measure", "dnsurvey.ingest.run", "dnsurvey.db.merge", "support.forked"),
        *("dnsurvey.scanner.engine.planning", "dnsurvey.defense.guard.server", "dnsurvey.defense.cguard.server"),
        *("pytest", "typer._adapters"),  # or each child imports them, which is most of its start
    ]
)


def _main(words, folder, output, errors, settings):
    from dnsurvey.cli.main import main

    os.chdir(folder)
    for number, path in enumerate((output, errors), 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND), number)
    for name, value in settings.items():
        module, _, attribute = name.rpartition(".")
        setattr(sys.modules[module], attribute, value)
    sys.argv = ["dnsurvey", *words]
    main()


@contextlib.contextmanager
def forked(arguments, output=os.devnull, errors=os.devnull, settings=None):
    """`settings` replaces constants, by their full names."""
    process = _CONTEXT.Process(
        target=_main, args=(list(map(str, arguments)), os.getcwd(), output, errors, settings or {})
    )
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()
