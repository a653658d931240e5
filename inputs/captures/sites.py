"""The root letter and the site that a capture's path names, as in DITL's tree of folders."""

import re
from pathlib import PurePath

_ROOT_LETTER = re.compile(r"[a-m][-_.]?root", re.I)


def is_root_letter(name: str) -> bool:
    return bool(_ROOT_LETTER.match(name))


def letter_and_site(file: PurePath) -> tuple[str | None, str | None]:
    """The first folder that is a root letter's, and the folder below it."""
    folders = file.parent.parts
    for index, name in enumerate(folders):
        if is_root_letter(name):
            return name, next(iter(folders[index + 1 :]), None)
    return None, None


def with_site(source: str, site: str | None) -> str:
    return f"{source}/{site}" if site else source
