"""Names a process, so that another on the same machine can tell later whether it still runs."""

import hashlib
import os
from pathlib import Path


def _boot() -> str | None:
    """Stands for this machine since it started, and for the namespace that its process ids are in."""
    try:
        facts = Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return None
    return hashlib.sha256(facts.encode()).hexdigest()[:16]


def _start_of(pid: int) -> str | None:
    """When the process began, since ids are used again; None once it has ended."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state == "Z" else fields[18]


def own_identity() -> str:
    return f"{_boot()} {os.getpid()} {_start_of(os.getpid())}"


def is_alive(identity: str | None) -> bool | None:
    """None for a process of another machine, or one that this user cannot see."""
    boot, pid, start = identity.split() if identity else ("", "0", "")
    if boot != _boot():
        return None
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True if _start_of(int(pid)) == start else None
    return _start_of(int(pid)) == start
