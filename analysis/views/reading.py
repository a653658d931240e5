"""What a reader who has never seen the tool needs beside each section: its question, its terms and its source."""

from collections.abc import Mapping
from typing import NamedTuple


class Paper(NamedTuple):
    short: str
    authors: str
    title: str
    venue: str


class Guide(NamedTuple):
    question: str
    terms: Mapping[str, str] = {}
    paper: Paper | None = None


CHALLENGE_PAPER = Paper(
    "Al-Dalky, Rabinovich and Allman",
    "Rami Al-Dalky, Michael Rabinovich and Mark Allman",
    "Practical Challenge-Response for DNS",
    "ACM SIGCOMM Computer Communication Review 48(3), 2018",
)
CGUARD_PAPER = Paper(
    "Chau and others",
    "Sze Yiu Chau, Omar Chowdhury, Victor Gonsalves, Huangyi Ge, Weining Yang, Sonia Fahmy and Ninghui Li",
    "Adaptive Deterrence of DNS Cache Poisoning",
    "SecureComm 2018",
)
DPAR_PAPER = Paper(
    "Davis and Deccio",
    "Jacob Davis and Casey Deccio",
    "Advertising DNS Protocol Use to Mitigate DDoS Attacks",
    "IEEE ICNP 2021",
)
PAPERS = (CHALLENGE_PAPER, CGUARD_PAPER, DPAR_PAPER)

_AS = "An autonomous system: a network under one administration, such as an Internet provider."
_INTERVAL = "The range in which the true share lies in 19 of 20 such samples."

SURVEY = Guide(
    "How many machines resolve names for anyone, and who does the resolving behind them?",
    {
        "Open resolver": "An address that answers DNS queries for anyone. A resolver does the work itself. A forwarder "
        "hands it to another server. A transparent forwarder does so in its client's name, so the reply comes from "
        "elsewhere.",
        "RDNS address": "The address of a recursive DNS server: the machine that really asked our probe server.",
        "Challenge": "Our server answers with an alias (a CNAME record) that notes who asked. When that same address "
        "comes back for the alias, it has proved that it is not forged, and gets the answer.",
        "Chain": "The addresses that asked for one name and its aliases, in order. Its length is the number of "
        "challenges.",
        "Pool": "RDNS addresses that share the work of one look-up: one gets the challenge, and another comes back "
        "with it. That one must be challenged in turn, so pools make chains longer.",
        "Group": "A pool is counted once for each address that asked first, so one service of 12 addresses can count "
        "as 12 pools. Pools that share addresses form one group.",
        "Basic, explicit, /24, /16": "Four rules for whose return a server accepts. Basic: only an address that it has "
        "challenged. Explicit: also one that earlier chains showed to be in the same pool. /24 and /16: also any "
        "address in the same block of 256 or of 65,536 addresses.",
        "AS": _AS,
    },
    CHALLENGE_PAPER,
)
PROFILE = Guide(
    "What can these resolvers do, and would a defence against forged queries break them?",
    {
        "Truncated answer": "A reply with no records, which tells the resolver to ask again over TCP.",
        "DNSSEC": "Signatures on DNS records. A resolver that validates them refuses an answer whose signature is "
        "wrong.",
        "The guard": "A front end for an authoritative server. It gives a large answer only to an address that has "
        "proved that it is not forged: by a cookie (a token that it was given earlier), by a challenge, or by TCP.",
        "95% interval": _INTERVAL,
    },
)
COMPARISON = Guide(
    "Which open resolvers came and went between two surveys?",
    {
        "Stayed, appeared, went": "Open in both surveys, only in the later one, or only in the earlier one.",
        "Kind": "Whether it resolves names itself, forwards them, or forwards them transparently.",
        "One challenge": "The share whose recursive server came back from the very address that was challenged. With "
        "/24, any address in the same block of 256 will do.",
    },
)
TREND = Guide(
    "How did the open resolvers change over all surveys?",
    {
        "In common": "At the addresses that every survey probed.",
        "Survivor": "Open in the first survey, and in every one since.",
        "Appeared, returned": "Open for the first time; or open again, after a survey in which it was not.",
        "Recall": "The share of the open resolvers among its targets that a survey found, as it measured itself.",
    },
)
CHANNELS = Guide(
    "If a resolver came under a cache-poisoning attack, for how many domains could it get the answer in a safer way?",
    {
        "Channel": "A way of fetching an answer that an attacker off the path can hardly forge. There are four.",
        "TCP": "The domain's servers answer over TCP.",
        "DNSSEC": "They serve signed keys. With a chain of trust, the parent zone also vouches for those keys.",
        "UDQ": "A double query over UDP: asked twice in a row, they give the same answer, so two answers can be "
        "compared.",
        "LTS": "Long-term stability: they give the same answer as weeks before, so it can be compared with the cached "
        "one.",
        "CGuard": "A resolver that changes to one of these channels when it sees an attack.",
        "Round": "One measurement of the whole list of domains.",
        "Live server": "One that answers for the domain. One that replies without doing so is lame.",
    },
    CGUARD_PAPER,
)
LANDSCAPE = Guide(
    "If networks published how they send DNS queries, how much forged traffic could be dropped, and at what cost?",
    {
        "DPAR": "A DNS protocol advertisement record. With it, a network tells servers how its queries are sent, so "
        "that they can drop others that claim its addresses.",
        "Policy": "What a record says: udp (any way), cookie (with a DNS cookie, or over TCP), tcp, or none (no "
        "queries).",
        "Base, subnet": "One record covers a base, which is a /16 of IPv4 or a /40 of IPv6. A base has 256 subnets. If "
        "most are idle its policy is none, and the others are delegated.",
        "Delegation": "A subnet that needs a record of its own, since its policy differs from its base's.",
        "Client, active": "A client is an address that sent a query in the captures. A base or subnet with one is "
        "active.",
        "DITL": "Day in the Life of the Internet: a yearly capture of the queries that reach the root servers.",
    },
    DPAR_PAPER,
)
PREFIXES = Guide(
    "How many networks would have to share one advertisement record?",
    {"Prefix": "A block of addresses that a network announces. The longer its length, the smaller it is.", "AS": _AS},
    DPAR_PAPER,
)
