"""Output files that are whole or absent: a table cut short would read as a smaller result."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..base.errors import InputError


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    in_place = path.is_symlink() or (path.exists() and not path.is_file())  # such as /dev/stdout
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with open(draft, "wb") as file:
            yield file
        if not in_place:
            draft.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(path, error.strerror or str(error)) from None
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                draft.unlink()
