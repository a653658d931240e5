"""The codes that the database keeps for arrivals, replies and open resolvers. Their numbers never change."""

from enum import IntEnum

# How long a chain stays open. Resolvers give up far sooner; later queries are someone's replay.
CHAIN_SECONDS = 300
ANSWER_TTL = 60  # of the probe server's challenges and final answers
MOST_COPIES = 3  # of its reply to one probe, beyond which a target is a repeater


class Arrival(IntEnum):
    """What the probe server made of a message."""

    CHALLENGED = 1
    ACCEPTED = 2
    EXHAUSTED = 3  # answered, though the last challenge came back from yet another address
    FORGED = 4
    EXPIRED = 5
    OTHER_TYPE = 6  # a survey name, asked for another type than A
    ZONE_DATA = 7
    NO_SUCH_NAME = 8
    REFUSED = 9
    MALFORMED = 10
    IGNORED = 11  # a response, or less than a header
    PROFILE = 12  # a name of `profile`, whole or in part
    BOGUS_KEY = 13  # the key of the bogus zone, which only a validator needs


# The arrivals that chains are made of.
STEPS = [int(Arrival.CHALLENGED), int(Arrival.ACCEPTED), int(Arrival.EXHAUSTED)]


class Reply(IntEnum):
    """What came back to the scanner. The first six are credited to a target."""

    ANSWER = 1
    CHANGED = 2
    TRUNCATED = 3
    EMPTY = 4
    ERROR = 5
    MALFORMED = 6
    OTHER_SCAN = 7
    STRAY = 8


class Kind(IntEnum):
    """What an open resolver is."""

    RESOLVER = 1
    FORWARDER = 2
    TRANSPARENT_FORWARDER = 3


class Purpose(IntEnum):
    """Why a target was asked out of its turn."""

    PATH = 1  # a known resolver, to check the path
    CONTROL = 2  # a known resolver, among the probes and at their pace
    CALM = 3  # a known resolver, to see whether it has gone or its upstream shuns us
    SAMPLE = 4  # a target that had failed
    HELD = 5  # its probe, which had waited long for its upstream's pace


class Exclusion(IntEnum):
    """Why a scan left addresses out."""

    OPT_OUT = 1
    UNREACHABLE = 2
