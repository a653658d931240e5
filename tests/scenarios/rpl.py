"""Reads a scenario in the .rpl format that Unbound's and Knot Resolver's test suites use."""

import calendar
import re
import time
from dataclasses import dataclass, field

import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype
import dns.rrset
from dns.rdatatype import NS, SOA

# What dnsurvey does not claim to do.
FEATURES = re.compile(
    r"^\s*(forward-|auth-zone|local-zone|private-|do-nat64|domain-insecure|do-not-query|feature|root-hints|stub-name"
    r"|prefetch: *\"?yes|harden-referral-path: *\"?yes|harden-glue: *\"?(no|off)|harden-dnssec-stripped"
    r"|harden-algo-downgrade: *\"?yes|val-nsec3-keysize)",
    re.M,
)
FEATURE_NAMES = re.compile(r"minim(ise|_)|_qmin|donotq|minmaxttl|sentinel|aggr_cache|class_")
SECTIONS = ("QUESTION", "ANSWER", "AUTHORITY", "ADDITIONAL")


class NotApplicableError(Exception):
    pass


@dataclass
class Entry:
    match: set = field(default_factory=set)
    adjust: set = field(default_factory=set)
    flags: set = field(default_factory=set)
    question: tuple | None = None
    sections: dict = field(default_factory=lambda: {name: [] for name in SECTIONS[1:]})

    @property
    def rcode(self):
        return next((dns.rcode.Rcode[f] for f in self.flags if f in dns.rcode.Rcode.__members__), dns.rcode.NOERROR)

    @property
    def delegated(self):
        """The zone that it refers to, if it is a referral."""
        owners = {rrset.rdtype: rrset.name for rrset in self.sections["AUTHORITY"]}
        return None if self.sections["ANSWER"] or SOA in owners or self.rcode else owners.get(NS)

    def matches(self, name, kind, tcp):
        if ("UDP" if tcp else "TCP") in self.match:
            return False
        if self.question is None:
            return True
        whole = self.match & {"question", "all"}
        return not (
            ((whole or "qname" in self.match) and name != self.question[0])
            or ((whole or "qtype" in self.match) and kind != self.question[1])
            or ("subdomain" in self.match and not name.is_subdomain(self.question[0]))
        )


@dataclass
class Scenario:
    roots: list
    anchors: dict
    now: float
    ranges: list = field(default_factory=list)  # first step, last step, addresses, entries
    steps: list = field(default_factory=list)  # number, verb, arguments, entries


def read_record(line, question=False):
    owner, *rest = line.split()
    ttl = 3600
    while rest[0].isdigit() or rest[0].upper() in ("IN", "CH", "CLASS1"):
        word = rest.pop(0)
        ttl = int(word) if word.isdigit() else ttl
        if word.upper() == "CH":
            raise NotApplicableError("another class")
    name, kind = dns.name.from_text(owner), dns.rdatatype.from_text(rest[0])
    if question:
        return name, kind
    rdata = dns.rdata.from_text("IN", kind, " ".join(rest[1:]), origin=dns.name.root, relativize=False)
    return dns.rrset.from_rdata(name, ttl, rdata)


def logical_lines(text):
    held = ""
    for line in text.splitlines():
        held += " " + re.match(r'(?:"[^"]*"|\\.|[^;])*', line)[0]
        if held.count("(") <= held.count(")") or held.split()[0] == "SCENARIO_BEGIN":
            if held.strip():
                yield held.strip()
            held = ""


def read_scenario(text):
    config, _, body = text.partition("CONFIG_END")
    config = re.sub(r"^\s*[;#].*", "", config, flags=re.M)
    if FEATURES.search(config) or any(zone != "." for zone in re.findall(r'^\s*name: *"?([^"\s]+)', config, re.M)):
        raise NotApplicableError("needs a feature")

    def values(key):
        return [value.strip() for value in re.findall(rf'^\s*{key}:\s*"?([^"#\n]+)', config, re.M)]

    anchors = {}
    for rrset in map(read_record, values("trust-anchor")):
        anchors.setdefault(rrset.name, []).extend(rrset)
    dates = values("val-override-date")
    if dates == ["-1"]:  # any time will do
        dates = [max(re.findall(r"RRSIG.* \d{14} (\d{14}) ", body))]
    dates = [calendar.timegm(time.strptime(date, "%Y%m%d%H%M%S")) for date in dates]
    now = next(iter(dates + [int(stamp) for stamp in values("val-override-timestamp")]), time.time())
    scenario = Scenario([value.split()[0] for value in values("stub-addr")], anchors, now)
    entries = entry = section = None
    for line in logical_lines(body):
        word, *rest = line.split()
        if word == "RANGE_BEGIN":
            scenario.ranges.append((int(rest[0]), int(rest[1]), set(rest[2:]), entries := []))
        elif word == "ADDRESS":
            scenario.ranges[-1][2].add(rest[0])
        elif word == "STEP":
            if rest[1] not in ("QUERY", "CHECK_ANSWER", "TIME_PASSES", "TRAFFIC", "NOTHING"):
                raise NotApplicableError("scripts the packets' order")
            scenario.steps.append((int(rest[0]), rest[1], rest[2:], entries := []))
        elif word == "ENTRY_BEGIN":
            entries.append(entry := Entry())
        elif word == "ENTRY_END":
            entry = section = None
        elif word.startswith(("HEX_", "RAW", "EXTRA_PACKET")):
            raise NotApplicableError("raw packets")
        elif entry is None:
            continue
        elif word in ("MATCH", "ADJUST", "REPLY"):
            {"MATCH": entry.match, "ADJUST": entry.adjust, "REPLY": entry.flags}[word].update(rest)
        elif word == "SECTION":
            section = rest[0]
        elif section == "QUESTION":
            entry.question = read_record(line, question=True)
        elif section:
            entry.sections[section].append(read_record(line))
    if not scenario.roots or not any(verb == "CHECK_ANSWER" for _, verb, _, _ in scenario.steps):
        raise NotApplicableError("no root, or nothing checked")
    return scenario
