"""Opens a database: checks that it is ours, migrates it, and hands out transactions."""

import contextlib
import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

from sqlalchemy import Connection, NullPool, create_engine, exc

from ..base.errors import IncompleteError, InputError
from . import formats
from .schema import APPLICATION_ID, REVISION

log = logging.getLogger(__name__)

LOCK_PATIENCE = 10.0
READER_PATIENCE = 1.0  # for writes that a reader can do without
LOG_BYTES = 4 * 2**20  # the write-ahead log is moved into the file once it is larger

_INDEX_BYTES = 32768
_CAUSES = {
    sqlite3.SQLITE_BUSY: "the database is locked by another program",
    sqlite3.SQLITE_FULL: "the disk is full",
    sqlite3.SQLITE_IOERR: "the database cannot be written or read; the disk may be full",
    sqlite3.SQLITE_READONLY: "no permission to write the database",
    sqlite3.SQLITE_CANTOPEN: "cannot open the database; check that its folder exists and may be written",
    sqlite3.SQLITE_NOTADB: "this is not a dnsurvey database",
    sqlite3.SQLITE_CORRUPT: "the database is damaged",
}
_MAY_PASS = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class DatabaseError(InputError):
    """SQLite could not do its work."""


class DatabaseUnavailableError(DatabaseError, IncompleteError):
    """For a cause that may pass by itself: a lock, or a full disk."""


class Database:
    """One connection, for one thread at a time.

    A writer opens it with `create`. A reader migrates it if it can, and never writes to one opened `untouched`.
    `set_up` is called with each of SQLite's connections.
    """

    def __init__(
        self,
        path: str | Path,
        create: bool = False,
        untouched: bool = False,
        set_up: Callable[[sqlite3.Connection], None] | None = None,
    ) -> None:
        if sqlite3.sqlite_version_info < (3, 31):
            raise DatabaseError(path, f"dnsurvey needs SQLite 3.31 or later; this Python has {sqlite3.sqlite_version}")
        self._set_up = set_up
        self.path, self._real_path = Path(path), Path(os.path.realpath(path))
        with self._explained():
            self._check_file(create)
            self._outdated, self._has_no_room = False, not create and self._lacks_room_for_index()
            self._archived = self._has_no_room or _is_archived(self.path)
            if create and self._archived:
                raise DatabaseError(self.path, _CAUSES[sqlite3.SQLITE_READONLY])
            self.writable = not (untouched or self._archived)
            self._engine = create_engine(
                "sqlite://", creator=self._connect, poolclass=NullPool, isolation_level="AUTOCOMMIT"
            )
            self._connection = self._engine.connect()
        try:
            self._make_current(create)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    @contextlib.contextmanager
    def read(self) -> Iterator[Connection]:
        """A snapshot: writers carry on, and what they add stays out of it."""
        with self._transaction("BEGIN", LOCK_PATIENCE) as connection:
            driver_of(connection).execute("PRAGMA main.schema_version").fetchall()  # the first read begins it
            is_resting = self._size_of("wal") <= 0 and not self._set_up  # see resting.py
            connection.info["resting_file"] = self._real_path if is_resting else None
            try:
                yield connection
            finally:
                connection.info["resting_file"] = None

    @contextlib.contextmanager
    def write(self, patience: float = LOCK_PATIENCE) -> Iterator[Connection]:
        with self._transaction("BEGIN IMMEDIATE", patience) as connection:
            yield connection
        if self._size_of("wal") > LOG_BYTES:
            with contextlib.suppress(DatabaseError):  # the next writer tries again
                self._checkpoint()

    def _checkpoint(self) -> None:
        """Moves the write-ahead log into the file, while holding the lock that keeps every other writer out.

        SQLite's automatic checkpoints take no such lock, so they are off. Before 3.51.3, one that starts just as
        another connection commits and resets the log can lose later commits: sqlite.org/wal.html#walresetbug.
        """
        with self._transaction("BEGIN IMMEDIATE", 0), self._engine.connect() as other:
            other.exec_driver_sql("PRAGMA main.wal_checkpoint(PASSIVE)").all()

    def _size_of(self, companion: str) -> int:
        """Of the -wal or the -shm file; -1 if there is none."""
        try:
            return os.stat(f"{self._real_path}-{companion}").st_size
        except OSError:
            return -1

    def uri_to_attach(self) -> str | None:
        """For another connection to read the file by, while this one is open. None if that would need more set-up."""
        if not self._archived:
            return self._uri("mode=ro")
        return None if self._size_of("wal") >= 0 else self._uri("immutable=1")

    def compact(self) -> None:
        """Writes the file anew and empties its log, so that neither keeps a deleted row."""
        driver = driver_of(self._connection)
        with self._explained():
            _when_unlocked(driver, "VACUUM", LOCK_PATIENCE)
            is_busy = driver.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
        if is_busy:
            raise DatabaseUnavailableError(self.path, _CAUSES[sqlite3.SQLITE_BUSY])

    @contextlib.contextmanager
    def _transaction(self, begin: str, patience: float) -> Iterator[Connection]:
        driver = driver_of(self._connection)
        with self._explained():
            _when_unlocked(driver, begin, patience)
            try:
                yield self._connection
                driver.commit()
            finally:
                driver.rollback()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (exc.DBAPIError, sqlite3.Error) as error:
            code = getattr(getattr(error, "orig", error), "sqlite_errorcode", 0) & 0xFF
            if code not in _CAUSES:
                raise
            kind = DatabaseUnavailableError if code in _MAY_PASS else DatabaseError
            raise kind(self.path, _CAUSES[code]) from None

    def _check_file(self, create: bool) -> None:
        """Before SQLite sees the file, since even opening a foreign one may change it."""
        try:
            size = self.path.stat().st_size
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                raise DatabaseError(self.path, error.strerror or "cannot be read") from None
            if not create:
                raise DatabaseError(self.path, "no such database; name one with --db") from None
            with contextlib.suppress(OSError):  # SQLite will give the cause
                # It holds keys and lists of open resolvers. Its -wal and -shm files get the same mode.
                os.close(os.open(self._real_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
            return
        if not os.access(self.path, os.R_OK):
            raise DatabaseError(self.path, "no permission to read the database")
        if not self.path.is_file():
            raise DatabaseError(self.path, _CAUSES[sqlite3.SQLITE_NOTADB])
        if size:
            # Not open(): closing any descriptor of the file would drop this process's locks on it.
            with contextlib.closing(sqlite3.connect(self._uri("immutable=1"), uri=True)) as peek:
                peek.execute("PRAGMA writable_schema = ON")  # a checkpoint in progress is no damage
                if peek.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                    raise DatabaseError(self.path, _CAUSES[sqlite3.SQLITE_NOTADB])

    def _lacks_room_for_index(self) -> bool:
        """Whether the disk is too full for the -shm file, which even reading needs. No one has the file open then."""
        if self._size_of("shm") >= _INDEX_BYTES:
            return False
        disk = os.statvfs(self._real_path)
        free = disk.f_bfree if os.geteuid() == 0 else disk.f_bavail
        has_no_blocks = disk.f_blocks > 0 and free * disk.f_frsize < 2 * _INDEX_BYTES
        return has_no_blocks or (disk.f_files > 0 and disk.f_ffree < 2)

    def _uri(self, options: str) -> str:
        return f"{self.path.absolute().as_uri()}?{options}"

    def _connect(self) -> sqlite3.Connection:
        has_log, has_index = self._size_of("wal") >= 0, self._size_of("shm") >= 0 and not self._has_no_room
        # WAL needs to create files even to read, which an archive does not allow.
        orphaned_log = self._archived and has_log and not has_index
        if orphaned_log:
            options = "mode=ro&vfs=unix-none"
        elif has_log and not self.writable:
            options = "mode=ro"  # or closing would move the log into the file
        else:
            options = "immutable=1" if self._archived else "mode=rwc"
        driver = sqlite3.connect(self._uri(options), uri=True, check_same_thread=False, isolation_level=None)
        if orphaned_log:
            driver.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the log's index in memory
        driver.execute("PRAGMA page_size = 8192")  # for a new file, whose logs are then read faster
        driver.execute("PRAGMA wal_autocheckpoint = 0")  # see _checkpoint
        driver.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        if self._outdated:
            formats.show_as_current(driver)
        if self._set_up:
            self._set_up(driver)
        return driver

    def _make_current(self, create: bool) -> None:
        with self.read() as connection:
            found = formats.revision_of(connection)
        if found is None and not create:
            raise DatabaseError(self.path, "the database is empty")
        if found is not None and not (found.isdigit() and int(found) <= int(REVISION)):
            raise DatabaseError(self.path, f"written by a newer dnsurvey (format {found!r}); upgrade to open it")
        if found != REVISION and not (self.writable and self._migrate(needed=create)):
            self.writable, self._outdated = False, True
            with self._explained():
                formats.show_as_current(driver_of(self._connection))
        with self._explained():
            if create:
                # WAL lets readers and writers share the file; NORMAL survives any crash of ours.
                _when_unlocked(driver_of(self._connection), "PRAGMA journal_mode = WAL", LOCK_PATIENCE)
            self._connection.exec_driver_sql("PRAGMA synchronous = NORMAL")

    def _migrate(self, needed: bool) -> bool:
        """Whether the file now has the current format. It is one transaction, so a kill leaves the old one."""
        try:
            with self.write(LOCK_PATIENCE if needed else READER_PATIENCE) as connection:
                found = formats.revision_of(connection)  # again: another process may have been first
                if found is None:
                    formats.create(connection)
                elif found != REVISION:
                    log.info("%s: migrating from format %s to %s", self.path, found, REVISION)
                    formats.upgrade(connection)
            if found and not needed:  # the last to close a file checkpoints it under a lock, and it rests again
                with self._explained():
                    self._connection.close()
                    self._connection = self._engine.connect()
        except DatabaseError:
            if needed:
                raise
            return False
        return True


def _is_archived(path: Path) -> bool:
    """Whether the file is there and is not to be written. A file marked read-only is that to root too."""
    path = path.resolve()
    return path.exists() and not all(os.access(p, os.W_OK) and p.stat().st_mode & 0o222 for p in (path, path.parent))


def driver_of(connection: Connection) -> sqlite3.Connection:
    driver = connection.connection.driver_connection
    assert isinstance(driver, sqlite3.Connection)
    return driver


def _when_unlocked(driver: sqlite3.Connection, statement: str, patience: float) -> None:
    """SQLite's own wait backs off to 100 ms, and so starves beside a busy writer."""
    deadline = time.monotonic() + patience
    driver.execute("PRAGMA busy_timeout = 0")
    try:
        while True:
            try:
                driver.execute(statement)
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.002)
    finally:
        driver.execute(f"PRAGMA busy_timeout = {int(patience * 1000)}")
