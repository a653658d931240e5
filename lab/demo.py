"""Runs the real commands against the lab, and says whether what they find is the truth."""

import itertools
import logging
import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

from ..analysis.report.page import write_report
from ..analysis.survey.scope import Scope
from ..analysis.views.sections import Table, table_text
from ..base.errors import DnsurveyError
from ..db.store import Database
from ..inputs.as_tables.reader import read_as_table
from ..inputs.operators import read_operators
from .channels.demo import channels
from .checks import Part, all_same
from .dpar.demo import landscape
from .internet import internet
from .layout import Layout
from .survey.demo import FIRST, SECOND, remove_database, study

log = logging.getLogger(__name__)

BANNER = "Lab results: every figure but the papers' comes from a simulated network on one machine."
_ON_PURPOSE = "The demo kills the probe server in mid-scan on purpose, to show that the scan loses nothing."
WIDTH = 100
DIFFERENCES_SHOWN = 8


def run_demo(out: Path, layout: Layout) -> tuple[str, bool]:
    """Returns what to print, and whether everything agreed."""
    db = out / "dnsurvey.db"
    _clear_earlier_demo(db)
    logging.getLogger("dnsurvey").setLevel(logging.WARNING)
    logging.getLogger("dnsurvey.lab").setLevel(logging.INFO)
    log.info("starting a miniature Internet on this machine; the demo takes about a minute")
    # A scan spends much of its time waiting, so the other work is done meanwhile.
    with internet(layout, out / "lab", db) as lab, ThreadPoolExecutor(4) as meanwhile:
        log.info("measuring the lab's top domains over four weeks, and counting the clients in its captures")
        others, steps = [meanwhile.submit(use, lab) for use in (channels, landscape)], study(lab, meanwhile)
        surveyed = list(itertools.islice(steps, 2))
        wait(others)  # they run in this process, as the simulated hosts do, and a profile goes by how fast those reply
        parts = [part for step in [*surveyed, *steps] for part in step.result()] + [use.result() for use in others]
    scope = Scope(FIRST, table=read_as_table(lab.as_table), operators=read_operators([("public", lab.public_ranges)]))
    with Database(db) as database:
        write_report(database, out / "report.html", scope, banner=f"{BANNER} {_ON_PURPOSE}", compare_with=SECOND)
    tables = (Table(part.title, ("", "Found", "True", "Same"), part.checks) for part in parts)
    (out / "checks.txt").write_text("\n\n".join([BANNER, *map(table_text, tables)]) + "\n")
    return "\n".join(_summary(parts, out, lab.network.dropped)), all(all_same(part.checks) for part in parts)


def _clear_earlier_demo(db: Path) -> None:
    marker = db.with_name("lab") / "made-by-demo"
    if db.exists() and not marker.exists():
        raise DnsurveyError(f"{db} exists and is not an earlier demo's; choose another --out")
    remove_database(db)
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.touch()
    marker.with_name("commands.log").unlink(missing_ok=True)


def _summary(parts: Sequence[Part], out: Path, dropped: int) -> Iterator[str]:
    rows = [(part.title, part.finding, all_same(part.checks)) for part in parts]
    yield f"\n{table_text(Table(BANNER, ('', 'What was found', 'True'), rows))}\n"
    checks = [(part.title, check) for part in parts for check in part.checks]
    wrong = [f"  {title}, {c.name}: found {c.found}, true {c.true}"[:WIDTH] for title, c in checks if not c.is_same]
    if wrong:
        yield f"{len(wrong)} of {len(checks)} results differ from the ground truth:"
        yield from wrong[:DIFFERENCES_SHOWN]
    else:
        yield f"Everything equals the ground truth, in {len(checks)} checks."
    if dropped:
        yield f"The lab dropped {dropped:,} packets on purpose, so some hosts were missed."
    yield f"\nAll checks:  {out / 'checks.txt'}"
    yield f"Report:      {out / 'report.html'}"
    own = Path(sys.executable).with_name("dnsurvey")
    is_nearby = own.is_relative_to(Path.cwd()) and not shutil.which("dnsurvey")  # as after `make demo`
    program = own.relative_to(Path.cwd()) if is_nearby else "dnsurvey"
    yield f"Try next:    {program} pools --survey {FIRST} --db {shlex.quote(str(out / 'dnsurvey.db'))}"
    yield "             a study of your own, with docs/first-study.md"
