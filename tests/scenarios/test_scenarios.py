"""Unbound's own scenarios, or those in the folder that SCENARIOS names."""

import os
from pathlib import Path

import pytest

from support.commands import DATA

from .replay import play_file

FOLDER = Path(os.environ.get("SCENARIOS", DATA / "scenarios"))
REMAINING = {
    "iter_dname_insec": "it wants an alias loop served as an answer, where RFC 1034 section 3.6.2 asks for an error",
    "iter_dnsseclame_bug": "its one signing server comes up while the query waits, and the replayer does not wait",
    "iter_ranoaa_lame": "its last step only drains a pending query, whose sole reply is a referral to the same zone",
}


@pytest.mark.skipif(not FOLDER.is_dir(), reason="the public sample files are not beside the checkout")
@pytest.mark.slow
def test_all_but_the_named_scenarios_pass_and_none_is_wrongly_secure():
    played = {path.stem: play_file(path) for path in sorted(FOLDER.glob("*.rpl"))}
    problems = {name: result.problem for name, result in played.items() if result.problem}
    assert {name: problem for name, problem in problems.items() if name not in REMAINING} == {}
    assert set(problems) == set(REMAINING) & set(played)
    assert not [problem for problem in problems.values() if ": secure" in problem]
    assert played and ("SCENARIOS" in os.environ or not any(result.skipped for result in played.values()))
