"""A scan whose path breaks still finds every open resolver. Each scan here has the default options."""

import contextlib
import os
import time
from functools import partial

import pytest

from support.commands import run_json
from support.outages import Range, side_by_side

pytestmark = pytest.mark.slow

# A fault lasts until the scan has paused, and at least this long.
SECONDS = float(os.environ.get("FAULT_SECONDS", "0"))


def a_fault(fault, new_range, after=1300, apart=False):
    with new_range(apart=apart) as lab, contextlib.ExitStack() as scan:
        with fault(lab, after):
            scan.enter_context(lab.scanning("--rate", 1000))
            lab.after(after)
            began = time.monotonic()
            lab.until_paused()
            time.sleep(max(0, began + SECONDS - time.monotonic()))
        summary = lab.summary()
        assert lab.found() == lab.resolvers and len(lab.resolvers) == 512 == summary["replies"]["answer"]
    assert summary["finished"] and summary["counters"]["send_failures"] == 0
    assert summary["pauses"][0]["repeated"] > 0
    assert run_json("status", "--db", lab.db)["scans"][0]["pauses"] == summary["pauses"]


CASES = {
    "the server is killed": partial(a_fault, Range.server_killed),
    "the firewall refuses": partial(a_fault, Range.firewall_refusing),
    "the uplink drops all, and the server has its own database": partial(a_fault, Range.uplink_down, apart=True),
    "the uplink drops the last probes": partial(a_fault, Range.uplink_down, after=3500),
}
if "FAULT_SECONDS" in os.environ:  # in the soak
    CASES |= {
        "the server is killed, and has its own database": partial(a_fault, Range.server_killed, apart=True),
        "the uplink drops all": partial(a_fault, Range.uplink_down),
    }


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    with side_by_side(tmp_path_factory.mktemp("outages"), CASES) as wait_for:
        yield wait_for


@pytest.mark.parametrize("case", CASES)
def test_no_resolver_is_lost_when(case, outcome):
    outcome(case)
