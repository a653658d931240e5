"""The manual's pages, and the commands and output that they show."""

import re

from .commands import ROOT

FIRST_STUDY = ROOT / "docs/first-study.md"
PAGES = [ROOT / f"docs/{name}.md" for name in ("survey", "study", "channels", "dpar")]
PAGES += [*sorted(set(ROOT.glob("docs/*.md")) - set(PAGES)), ROOT / "README.md"]
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d [\d:]+")


def blocks(language, pages=PAGES):
    return [block for page in pages for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)]


def sessions(pages):
    """Each command in a console block, with the lines shown below it."""
    parts = [part for block in blocks("console", pages) for part in re.split(r"^\$ ", block, flags=re.M)[1:]]
    return [(part.splitlines()[0], part.splitlines()[1:]) for part in parts]


def lines_missing(shown, printed):
    """Those not printed, in that order. Times and spacing may differ, and a line may be cut short by three dots."""

    def plain(line):
        # A target that was drawn for a check by chance has several times.
        return " ".join(_MOMENT.sub("TIME", line).replace("TIME, ", "").split())

    left, missing = list(map(plain, printed.splitlines())), []
    for line in (plain(line) for line in shown if line.strip() not in ("", "...")):
        start = line.removesuffix("...")
        found = [n for n, own in enumerate(left) if own == line or (start != line and own.startswith(start))]
        missing += [line] * (not found)
        left = left[found[0] + 1 :] if found else left
    return missing
