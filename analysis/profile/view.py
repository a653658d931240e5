"""A profile's findings, tables and figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ...protocol.rule import GUARD_CHAIN
from ..views.cautions import Caution
from ..views.drawing import chart
from ..views.reading import PROFILE
from ..views.sections import Picture, Section, Table, finding, percent, share
from .large_answers import LargeAnswers
from .shares import WAYS, Counts, Profile, Share, Shares, TraitChange
from .software import Software
from .traits import TRAITS
from .verdicts import NO_LOG

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ZONES = {"with_challenges": "With challenges", "without_challenges": "Without challenges"}
_METHOD = (
    "Each open resolver got up to eight more questions. One name is answered only over TCP, one lies in a subzone "
    "whose server has only IPv6, and one fails DNSSEC. All are several labels deep. A control question shows that the "
    "resolver still works, so a lost packet or a resolver that has gone gives no verdict, and never a no.",
    "A forwarder's verdict describes its whole path, upstream included. An RDNS address is credited only with what the "
    "server's log shows it doing itself, and a pool with what its members agree on.",
)


def share_text(found: Share) -> str:
    return "-" if found.share is None else f"{percent(found.share)} ({percent(found.low)} to {percent(found.high)})"


def profile_section(result: Profile) -> Section:
    groups = {kind.replace("_", " ").capitalize(): shares for kind, shares in result.by_kind.items()}
    groups |= {f"Depend on {name}": shares for name, shares in result.by_operator.items()}
    behind = {"Traits of RDNS addresses": result.rdns_addresses, "Traits of pools": result.pools}
    reasons = [(TRAITS[trait].label, why, n) for trait, counts in result.reasons.items() for why, n in counts.items()]
    tables = [
        _shares(result.traits),
        Table(
            "How the guard would serve them",
            ("", "By cookie", "By challenge", "By TCP", "Not at all"),
            [(_ZONES[zone], *(share_text(ways[way]) for way in WAYS)) for zone, ways in result.guard.items()],
            f"For a large answer, with the guard's defaults: up to {GUARD_CHAIN} challenges, and no pools. "
            "A signed zone gets no challenges, nor does one that is only partly guarded.",
        ),
        Table(
            "By kind and by operator",
            ("Open resolvers", "Asked", *(trait.label for trait in TRAITS.values())),
            [(name, asked, *map(share_text, own.values())) for name, own in groups.items() if (asked := _size(own))],
        ),
        *(_counts(title, counts) for title, counts in behind.items()),
        *_extra_tables(result),
        Table("Why there is no verdict", ("Trait", "Reason", "Open resolvers"), reasons),
    ]
    pictures = [Picture("Open resolvers with each trait, with 95% intervals.", lambda: traits_figure(result))]
    return Section(
        "How the resolvers behave",
        list(_findings(result)),
        cautions=list(profile_cautions(result)),
        details=tables,
        pictures=pictures,
        method=_METHOD,
        guide=PROFILE,
    )


def _size(shares: Shares) -> int:
    found = next(iter(shares.values()))
    return found.true + found.false + found.null


def _shares(shares: Shares) -> Table:
    rows = [(TRAITS[trait].label, s.true, s.false, s.null, share_text(s)) for trait, s in shares.items()]
    return Table("Traits of open resolvers", ("Trait", "Yes", "No", "No verdict", "Share (95% interval)"), rows)


def _counts(title: str, counts: Mapping[str, Counts]) -> Table:
    rows = [(TRAITS[trait].label, found.true, found.false, found.null) for trait, found in counts.items()]
    note = "Take no shares from these. An upstream that validates gets no verdict, as its forwarder may have done it."
    return Table(title, ("Trait", "Yes", "No", "No verdict"), rows, note)


def _findings(result: Profile) -> Iterator[str]:
    yield f"{result.profiled:,} of the {result.open_resolvers:,} open resolvers were profiled."
    for trait, found in result.traits.items():
        if found.share is not None:
            judged = found.true + found.false
            yield finding(
                f"{share_text(found)} {TRAITS[trait].does}, of {judged:,} with a verdict.", TRAITS[trait].meaning
            )
    ways, signed = result.guard["with_challenges"], result.guard["without_challenges"]
    if ways["failed"].share is not None:
        cookie, challenge, tcp, failed = (percent(ways[way].share) for way in WAYS)
        yield finding(
            f"The guard would serve {cookie} by cookie, {challenge} by challenge and {tcp} by TCP, and fail {failed}.",
            f"This is for a large answer, and of {ways['failed'].true + ways['failed'].false:,} open resolvers. A "
            f"signed zone allows no challenges, so there it would fail {percent(signed['failed'].share)}.",
        )
    if claims := result.software:
        named = ", ".join(f"{count:,} {family}" for family, count in list(claims.families.items())[:4]) or "none"
        yield finding(
            f"Software that {claims.asked:,} claim: {named}; {claims.other_text + claims.no_text:,} name none.",
            "This is the text of version.bind, which anyone can set. A forwarder may pass the question on.",
        )
    if large := result.large_answers:
        yield finding(
            f"{large.up_to[4096]:,} of {large.asked - large.unknown:,} return 4 kB over UDP, and {large.serve_any:,} "
            f"of {large.serve_any + large.refuse_any:,} serve ANY.",
            "A query takes about 80 bytes, so these are the ones that amplify forged traffic most.",
        )


def _extra_tables(result: Profile) -> Iterator[Table]:
    if claims := result.software:
        rows = [
            (family, count, " ".join(list(claims.versions[family])[:3])) for family, count in claims.families.items()
        ]
        rows += [("Other text", claims.other_text, None), ("No text", claims.no_text, None)]
        who = ", ".join(f"{name} {count:,}" for name, count in claims.answered_by.items()) or "nobody"
        yield Table("Software, as claimed", ("Family", "Count", "Commonest versions"), rows, f"Who answered: {who}.")
    if large := result.large_answers:
        rows = [
            *((f"Up to {limit:,} bytes", count) for limit, count in large.up_to.items()),
            ("Unknown", large.unknown),
        ]
        note = "The probe server gives large answers only over TCP, so it is unknown for a resolver that lacks TCP."
        yield Table("Largest answer over UDP", ("", "Count"), rows, note)


def profile_cautions(result: Profile) -> Iterator[Caution]:
    if not result.finished:
        yield Caution(
            "unfinished_profile",
            "The profile is unfinished. A yes is settled sooner than a no, so the shares may be a little high.",
        )
    if unlogged := result.reasons["minimises"].get(NO_LOG):
        yield Caution(
            "missing_log",
            f"{unlogged:,} resolvers answered, but have no verdict until `dnsurvey merge` has added the server's log.",
        )
    if (large := result.large_answers) and large.lost and not large.up_to[4096]:
        yield Caution(
            "large_replies_lost",
            f"No answer of 4 kB came back, and {large.lost:,} resolvers seemed silent when asked for one. If the "
            "scanner's firewall drops IP fragments, the largest answers are understated.",
        )
    for name, trait in TRAITS.items():
        found = result.traits[name]
        if found.share is not None and found.null > 0.05 * result.profiled:
            low, high = found.true / result.profiled, (found.true + found.null) / result.profiled
            yield Caution(
                "missing_verdicts",
                f"{trait.label}: {found.null:,} have no verdict. "
                f"With them, the share could be anywhere from {percent(low)} to {percent(high)}.",
            )
        if found.share == 0 and trait.if_none:
            yield Caution("trait_never_seen", trait.if_none)


def extra_figures(surveys: Sequence[tuple[Software | None, LargeAnswers | None]]) -> Iterator[dict[str, object]]:
    """Those of --software and --amplification, for each survey. They are shares, since profiles differ in size."""
    families = dict.fromkeys(name for claims, _ in surveys if claims for name in claims.families)
    for claims, large in surveys:
        figures: dict[str, object] = {}
        if claims:
            figures["Asked for software"] = claims.asked
            figures |= {f"Claim {name}": percent(claims.families.get(name, 0) / claims.asked) for name in families}
        if large:
            figures["Asked for large answers"] = large.asked
            figures["Return 4 kB"] = percent(share(large.up_to[4096], large.asked - large.unknown))
            figures["Serve ANY"] = percent(share(large.serve_any, large.serve_any + large.refuse_any))
        yield figures


def change_table(changes: Mapping[str, TraitChange], old: str, new: str) -> Table:
    rows = [
        (TRAITS[trait].label, share_text(c.old), c.old.null, share_text(c.new), c.new.null, c.gained, c.lost)
        for trait, c in changes.items()
    ]
    note = "Shares are of each survey's profiled resolvers with a verdict. Those that gained or lost have one in both."
    return Table("Change in behaviour", ("Trait", old, "No verdict", new, "No verdict", "Gained", "Lost"), rows, note)


def traits_figure(result: Profile) -> "Figure":
    figure, axes = chart("", "Open resolvers", shares=True)
    judged = {TRAITS[trait].label.replace(" ", "\n", 1): s for trait, s in result.traits.items() if s.share is not None}
    values = [s.share or 0 for s in judged.values()]
    errors = [[abs((getattr(s, end) or 0) - (s.share or 0)) for s in judged.values()] for end in ("low", "high")]
    axes.bar(list(judged), values, yerr=errors if judged else None, capsize=4, width=0.6)
    axes.set_ylim(0, 1.02)
    return figure
