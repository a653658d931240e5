"""Opens a report in Chromium, with no network. `python tests/browser.py REPORT PICTURE` also takes its picture."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from dnsurvey.lab.machine.namespace import enter_namespace, require_isolation

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
DESK, PHONE, PAPER = 1100, 375, 700  # pixels

_MEASURE = """<iframe id=page style="width:%dpx;border:0"></iframe><pre id=result></pre><script>
page.onload = () => {
  const all = page.contentDocument, cut = e => e.scrollWidth > e.clientWidth + 1;
  const tables = [...all.querySelectorAll(".scroll")].filter(cut).map(e => e.parentNode.querySelector("h3").innerText);
  result.textContent = JSON.stringify([cut(all.documentElement), tables, [...all.images].every(i => i.naturalWidth)]);
};
page.srcdoc = %s;
</script>"""


def _chromium(folder, *arguments):
    require_isolation()
    quiet = ["--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update"]
    words = [CHROMIUM, "--headless", *quiet, *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={folder}/own"]
    return subprocess.run([*words, *arguments], capture_output=True, text=True, check=True, timeout=120).stdout


def faults(report):
    """What does not fit. On a phone a table may scroll, but the page may not."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for width in (DESK, PHONE, PAPER):
            text = report.read_text().replace("<details>", "<details open>")
            if width == PAPER:
                text = (
                    report.read_text().replace("@media print", "@media all").replace("@media screen", "@media speech")
                )
            (wrapper := Path(folder, "measure.html")).write_text(_MEASURE % (width, json.dumps(text)))
            shown = _chromium(folder, "--virtual-time-budget=20000", "--dump-dom", wrapper.as_uri())
            is_too_wide, tables, is_drawn = json.loads(re.search(r'<pre id="result">(.*?)</pre>', shown)[1])
            found += [f"{width}: the page is too wide"] * is_too_wide + [f"{width}: a figure is broken"] * (
                not is_drawn
            )
            found += [f"{width}: {title} is cut off" for title in tables if width != PHONE]
    return found


if __name__ == "__main__":
    if not (CHROMIUM and enter_namespace()):
        sys.exit("this needs Chromium and a private network namespace")
    page, picture = (Path(name).absolute() for name in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        _chromium(scratch, f"--screenshot={picture}", f"--window-size={DESK},1250", "--hide-scrollbars", page.as_uri())
    sys.exit("\n".join(faults(page)) or None)
