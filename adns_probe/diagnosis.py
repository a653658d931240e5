"""What `doctor` reports."""

from typing import NamedTuple

import dns.message
import dns.rdatatype


class Diagnosis(NamedTuple):
    name: str
    passed: bool | None  # None: not checked
    found: str
    fix: str = ""  # beside a check that passed, it makes a warning


def verdict(name: str, passed: bool, found: str, fix: str) -> Diagnosis:
    return Diagnosis(name, passed, found, "" if passed else fix)


def answers(response: dns.message.Message, kind: dns.rdatatype.RdataType) -> list[str]:
    return [record.to_text() for rrset in response.answer if rrset.rdtype == kind for record in rrset]
