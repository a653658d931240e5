"""Kills a forked command by how far it has got with SQLite, so that a slow machine meets the same moments."""

import os
import signal
import sqlite3

_CONNECT = sqlite3.connect


class _Traced:
    def __init__(self, last, tally):
        self._last, self._tally, self._begun = last, tally, 0

    def __call__(self, *arguments, **options):
        connection = _CONNECT(*arguments, **options)
        connection.set_trace_callback(self._begin)
        return connection

    def _begin(self, _):
        self._begun += 1
        if self._tally:
            self._tally.write_text(str(self._begun))
        if self._begun == self._last:
            os.kill(os.getpid(), signal.SIGKILL)


def killed_at(statement):
    """Settings for `forked`: kill -9 as the SQL statement of this number begins, or never for None."""
    return {"sqlite3.connect": _Traced(statement, None)}


def counting_statements(path):
    """Settings for `forked`: the file ends up with the number of SQL statements that were run."""
    return {"sqlite3.connect": _Traced(None, path)}
