"""The questions that profile a resolver, and their names.

    b.a.<probe label>-<letter>.<zone>

The probe label's attempt is the question's number, so no cache holds the name. Every name is deep, so each shows
whether the resolver minimises. The hyphen keeps them apart from probes and challenges.
"""

import re
from enum import IntEnum
from typing import NamedTuple

from .names import name_to_wire

MOST_QUESTIONS = 8  # to one resolver, for its traits
MOST_NUMBERS = 15  # with those of --software and --amplification
DEPTH = 2  # labels below the probe's
MOST_LABELS = 5  # of a zone. BIND minimises up to seven, and counts the root and the name's own first.
PROMPT_MS = 1000  # a refusal that comes sooner was not caused by a lost packet, since no timeout has run out
CALM_SECONDS = 1.0  # on either side of a failure, in which its upstream must have refused no control

_DEEP = b"\x01b\x01a"
_NAME = re.compile(rb"(\x01_)?((?:\x01b)?\x01a|)\x12([a-z2-7]{16})-(.)", re.S)


class Question(IntEnum):
    """The database keeps these numbers."""

    CONTROL = 1  # any resolver can answer it
    BOGUS = 2  # in the zone that fails DNSSEC
    IPV6 = 3  # in a subzone whose server has only IPv6
    TCP = 4  # answered only over TCP
    ALIAS = 5  # never sent: the control's answer leads to it
    VERSION = 6  # version.bind, the only one outside the user's zones
    ANY = 7  # of that type, for a name with two small records
    UP_TO_512 = 8  # one large record, which the server gives only over TCP
    UP_TO_1232 = 9
    UP_TO_1472 = 10
    UP_TO_4096 = 11

    @property
    def is_for_traits(self) -> bool:
        return self < Question.VERSION


# The usual limits: without EDNS, since the DNS flag day of 2020, in one Ethernet frame, and the old default.
LIMITS = {Question.UP_TO_512: 512, Question.UP_TO_1232: 1232, Question.UP_TO_1472: 1472, Question.UP_TO_4096: 4096}
VERSION_NAME = name_to_wire("version.bind")
_SPARE = 12 + 4 + 12 + 11 + 32  # the header, the question's and the record's fields, OPT, and room for a cookie


def large_record_size(question: Question, name: bytes) -> int:
    """Of its data, so that a resolver's whole reply stays just within the question's limit."""
    return LIMITS[question] - _SPARE - len(name)


_NAMED = (question for question in Question if question is not Question.VERSION)
_LETTERS = {question: letter.encode() for question, letter in zip(_NAMED, "cb6taypqrs", strict=True)}
_BY_LETTER = {letter: question for question, letter in _LETTERS.items()}


class QuestionName(NamedTuple):
    """A question's name, or the part of it that a minimising resolver asks for."""

    label: str  # the probe's
    question: Question
    depth: int
    exists: bool  # not so with the underscore label that older BINDs put before a part
    size: int  # in bytes, up to the zone


def labels_of(label: str, question: Question) -> bytes:
    """The name on the wire, up to the zone."""
    return _DEEP + b"\x12" + label.encode() + b"-" + _LETTERS[question]


def question_name(label: str, question: Question, zone: str) -> bytes:
    return labels_of(label, question) + name_to_wire(zone)


def read_question_name(name: bytes) -> QuestionName | None:
    """`name` is on the wire, in lower case."""
    found = _NAME.match(name)
    if not found or found[4] not in _BY_LETTER:
        return None
    return QuestionName(found[3].decode(), _BY_LETTER[found[4]], len(found[2]) // 2, not found[1], found.end())
