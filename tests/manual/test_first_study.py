"""Types the walk-through into the lab's shell, as it is written."""

import shlex
import subprocess

import pytest

from dnsurvey.lab.machine.programs import wait_until
from support.commands import started
from support.manual import FIRST_STUDY, blocks, lines_missing, sessions

pytestmark = pytest.mark.slow


def test_it_runs_as_written_and_prints_what_is_shown(tmp_path):
    screen, missing = tmp_path / "screen", {}
    opening = shlex.split(blocks("sh", [FIRST_STUDY])[0].splitlines()[-1])[1:]
    with (
        screen.open("w") as output,
        started(*opening, cwd=tmp_path, stdin=subprocess.PIPE, stdout=output, stderr=output, text=True) as lab,
    ):
        try:
            for number, (command, shown) in enumerate(sessions([FIRST_STUDY])):
                start, ends = len(screen.read_text()), [f"[{number}: ", *["listening"] * command.endswith("&")]
                print(command, f'echo "[{number}: $?]"', sep="\n", file=lab.stdin, flush=True)
                assert wait_until(lambda s=start, e=ends: all(end in screen.read_text()[s:] for end in e), 150), command
                printed = screen.read_text()[start:]
                assert f"[{number}: 0]" in printed, printed
                missing[command] = lines_missing(shown, printed)
        finally:
            lab.communicate("kill %1\nwait\nexit\n", 60)
    print(screen.read_text())
    assert len(missing) > 12 and not any(missing.values()), missing
    assert lab.returncode == 0 and (tmp_path / "study/report.html").exists()
