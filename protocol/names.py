"""Domain names as users write them."""

import re

import idna

from ..base.errors import DnsurveyError, quoted

_LABEL = re.compile(r"[a-z0-9_-]{1,63}")


def normal_name(text: str) -> str:
    """The name in lower case and in ASCII, without the trailing dot."""
    name = text.strip().lower()
    if not name.isascii():
        try:
            labels = idna.uts46_remap(name, std3_rules=False).split(".")
            name = ".".join(label if label.isascii() else _punycode(label) for label in labels)
        except UnicodeError as error:
            raise DnsurveyError(f"{quoted(text)} is not a domain name: {error}") from None
    name = name.removesuffix(".")
    if len(name) > 253 or not all(_LABEL.fullmatch(label) for label in name.split(".")):
        raise DnsurveyError(f"{quoted(text)} is not a domain name")
    return name


def probe_zone(text: str) -> str:
    """The normal name of a zone that has room for a challenge label under it."""
    if len(name_to_wire(name := normal_name(text))) > 255 - 64:
        raise DnsurveyError("the zone's name leaves no room for a challenge label")
    return name


def _punycode(label: str) -> str:
    # Not idna.alabel: IDNA 2008 bars symbols that registered names do use.
    return "xn--" + label.encode("punycode").decode()


def name_to_wire(name: str) -> bytes:
    """The wire form of a normal name; the root is the empty string."""
    return b"".join(bytes([len(label)]) + label.encode() for label in name.split(".") if label) + b"\0"


def check_bogus_zone(bogus: str, zone: str) -> None:
    if f".{bogus}".endswith(f".{zone}") or zone.endswith(f".{bogus}"):
        raise DnsurveyError(f"--bogus-zone {bogus} must lie beside {zone}, and not in it or above it")
