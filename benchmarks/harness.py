"""Times programs in turn, pinned to one core, and prints medians and ratios."""

import contextlib
import os
import platform
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dnsurvey.analysis.views.sections import Table, table_text

IS_TINY = bool(os.environ.get("TINY"))  # only to show that each still runs
REPEATS = int(os.environ.get("REPEATS", 5))
EARLIER = os.environ.get("EARLIER")  # another build's command, to be timed beside this one
CORES = sorted(os.sched_getaffinity(0))
SUBJECT, LOAD = CORES[0], CORES[-1]

Figures = Mapping[str, float]


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str
    cpu: float  # seconds, on all cores

    @property
    def figures(self) -> Figures:
        return {"CPU s": self.cpu, "seconds": self.seconds, "MB": self.megabytes}


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    return f"{processor}, {len(CORES)} cores, Linux {platform.release()}, Python {platform.python_version()}"


def sized(full: int, tiny: int) -> int:
    return tiny if IS_TINY else full


def pinned(arguments: Sequence[object], *cores: int) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, cores or [SUBJECT])), *map(str, arguments)]


def compiled(name: str, folder: Path) -> Path:
    subprocess.run(["cc", "-O2", "-o", folder / name, Path(__file__).with_name(f"{name}.c")], check=True)
    return folder / name


def cached(path: Path) -> Path:
    """Reads the file, or the folder's files, so that no run pays for what the system has dropped from its cache."""
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        with open(file, "rb", buffering=0) as opened:
            while opened.read(1 << 22):
                pass
    return path


def timed(arguments: Sequence[object], *cores: int) -> Usage:
    """The whole command, start-up included."""
    with tempfile.NamedTemporaryFile("r") as peak:
        began = time.perf_counter()
        # GNU time, because a child of this process would inherit its memory high-water mark.
        command = ["time", "-f", "%M %U %S", "-o", peak.name, *pinned(arguments, *cores)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=3000)
        seconds = time.perf_counter() - began
        verify(done.returncode == 0, f"{arguments} failed: {done.stderr[-2000:]}")
        kilobytes, user, system = map(float, peak.read().split())
        return Usage(seconds, kilobytes / 1024, done.stdout, user + system)


@contextlib.contextmanager
def awake() -> Iterator[None]:
    """Spins on each core at the lowest priority. Waking a halted virtual core can cost more than a query."""
    with contextlib.ExitStack() as stack:
        for core in {SUBJECT, LOAD}:
            spin = ["timeout", "300", "chrt", "--idle", "0", "sh", "-c", "while :; do :; done"]
            stack.callback(stack.enter_context(subprocess.Popen(pinned(spin, core))).terminate)
        yield


def verify(condition: object, failure: str) -> None:
    if not condition:
        raise SystemExit(f"benchmark invalid: {failure}")


def compare(title: str, contenders: Mapping[str, Callable[[], Figures]], repeats: int = REPEATS) -> dict[str, Figures]:
    """Each contender in turn, again and again, so that a drift in the machine falls on all alike."""
    samples: dict[str, list[Figures]] = {name: [] for name in contenders}
    for repeat in range(repeats := sized(repeats, 1)):
        # Every other pass runs backwards, so that nobody always follows the same program.
        for name in reversed(samples) if repeat % 2 else samples:
            samples[name].append(contenders[name]())
    medians: dict[str, Figures] = {
        name: {key: statistics.median(run[key] for run in runs) for key in runs[0]} for name, runs in samples.items()
    }
    keys = list(dict.fromkeys(key for figures in medians.values() for key in figures))
    rows = [
        (name, *(round(value) if (value := figures.get(key)) and value > 500 else value for key in keys))
        for name, figures in medians.items()
    ]
    print(f"\n{table_text(Table(f'{title} (median of {repeats})', ['', *keys], rows))}", flush=True)
    return medians


def headline(what: str, value: float) -> None:
    print(f"  {what}: {value:,.2f}", flush=True)


def cpu_seconds(pid: int) -> float:
    """Of a running process and all below it."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    children = [
        int(stat.parent.name)
        for stat in Path("/proc").glob("[0-9]*/stat")
        if stat.exists() and stat.read_text().rpartition(")")[2].split()[1] == str(pid)
    ]
    return own + sum(map(cpu_seconds, children))


def peak_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def dnsperf(
    address: str, queries: Path, pid: int, seconds: float = 0.3 if IS_TINY else 4, outstanding: int = 150
) -> dict[str, float]:
    """Each query at most once, from the other core, against the server with this process id."""
    before = cpu_seconds(pid)
    options = ["-s", address, "-d", queries, "-n", 1, "-l", seconds, "-q", outstanding, "-c", 4, "-b", 4096]
    with awake():
        output = timed(["dnsperf", *options], LOAD).output
    sent, answered, rate = (
        float(output.partition(label)[2].split()[0])
        for label in ("Queries sent:", "Queries completed:", "Queries per second:")
    )
    verify(sent == answered and f"NOERROR {answered:.0f} " in output, f"not every query was answered:\n{output}")
    time.sleep(0.3)  # work that the server has put off counts too
    return {
        "queries/s": rate,
        "CPU us/query": 1e6 * (cpu_seconds(pid) - before) / answered,
        "answered": answered,
    }
