"""Real resolvers, set up to know only the lab's root."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...protocol.addresses import Endpoint
from ..layout import ROOT, root_hints
from ..machine.namespace import add_address, require_isolation
from ..machine.programs import Running, answers, running


@dataclass(frozen=True)
class RealResolver:
    program: str
    address: str
    egress: Sequence[str] = ()  # the addresses that reach a server for it; by default its own
    settings: str = ""  # in the program's own syntax
    root: str = ROOT
    upstreams: Sequence[str] = ()  # where it forwards to, if it is dnsmasq, dnsdist or Unbound
    ipv6: bool = False  # whether it may also ask from ::1
    anchor: str = ""  # the root's DS record, if it is to validate

    def start(self, folder: Path) -> Running:
        require_isolation()
        home = folder.absolute() / f"{self.program}-{self.address}"
        home.mkdir(parents=True, exist_ok=True)
        (home / "root.hints").write_text(root_hints(self.root))
        (home / "root.key").write_text(self.anchor)
        name, text, arguments = _SETUPS[self.program](self, home)
        (home / name).write_text(f"{text}\n")
        return running([self.program, *arguments], home / f"{self.program}.log", answers(Endpoint(self.address), "."))

    @property
    def sources(self) -> Sequence[str]:
        return self.egress or self.upstreams or [self.address]


Setup = tuple[str, str, list[str]]


def _ds(resolver: RealResolver) -> list[str]:
    """The anchor's key tag, algorithm, digest type and digest."""
    return resolver.anchor.split()[-4:]


def _unbound(resolver: RealResolver, home: Path) -> Setup:
    sources = [resolver.address] if resolver.upstreams else resolver.sources
    sources = [*sources, "::1"] if resolver.ipv6 else sources
    outgoing = "\n".join(f"outgoing-interface: {address}" for address in sources)
    text = f"""server:
        interface: {resolver.address}
        {outgoing}
        directory: "{home}"
        root-hints: "root.hints"
        do-not-query-localhost: no
        do-ip6: {"yes" if "::1" in sources else "no"}
        access-control: 127.0.0.0/8 allow
        username: ""
        chroot: ""
        pidfile: ""
        use-syslog: no
        {'trust-anchor-file: "root.key"' if resolver.anchor else ""}
        {resolver.settings}"""
    if resolver.upstreams:
        text += "\nforward-zone:\nname: .\n" + "\n".join(f"forward-addr: {to}" for to in resolver.upstreams)
    return "unbound.conf", text, ["-d", "-c", "unbound.conf"]


def _bind(resolver: RealResolver, home: Path) -> Setup:
    add_address(resolver.address)
    anchors = 'trust-anchors {{ . static-ds {} {} {} "{}"; }};'.format(*_ds(resolver)) if resolver.anchor else ""
    text = f"""options {{
            directory "{home}"; pid-file none; session-keyfile none;
            listen-on {{ {resolver.address}; }}; listen-on-v6 {{ none; }};
            query-source address {resolver.sources[0]};
            allow-recursion {{ 127.0.0.0/8; }}; dnssec-validation {"yes" if resolver.anchor else "no"}; notify no;
            {resolver.settings}
        }};
        controls {{ }};
        {anchors}
        zone "." {{ type hint; file "root.hints"; }};"""
    return "named.conf", text, ["-g", *["-4"] * (not resolver.ipv6), "-n", "1", "-c", str(home / "named.conf")]


def _knot(resolver: RealResolver, home: Path) -> Setup:
    (home / "data.mdb").unlink(missing_ok=True)  # its cache outlives it
    text = f"""net.listen('{resolver.address}', 53)
        net.ipv6 = {str(resolver.ipv6).lower()}
        net.outgoing_v4('{resolver.sources[0]}')
        trust_anchors.remove('.')
        {"trust_anchors.add_file('root.key', true)" if resolver.anchor else ""}
        option('ALLOW_LOCAL', true)
        cache.size = 20 * MB
        modules.load('hints > iterate')
        hints.root_file('root.hints')
        modules.unload('detect_time_skew')
        {resolver.settings}"""
    return "kresd.conf", text, ["-n", "-c", "kresd.conf", str(home)]


def _powerdns(resolver: RealResolver, home: Path) -> Setup:
    (home / "anchors.lua").write_text(f"clearTA()\naddTA('.', '{' '.join(_ds(resolver))}')\n")
    lines = [
        f"local-address={resolver.address}",
        f"query-local-address={','.join([*resolver.sources, *['::1'] * resolver.ipv6])}",
        "hint-file=root.hints",
        "dont-query=",
        "security-poll-suffix=",
        "dnssec=validate\nlua-config-file=anchors.lua" if resolver.anchor else "dnssec=process-no-validate",
        "socket-dir=.",
        "threads=1",
        "disable-syslog=yes",
        resolver.settings,
    ]
    return "recursor.conf", "\n".join(lines), [f"--config-dir={home}"]


def _dnsmasq(resolver: RealResolver, _: Path) -> Setup:
    lines = [f"listen-address={resolver.address}", "bind-interfaces", "no-resolv", "no-hosts"]
    lines += [*(f"server={address}" for address in resolver.upstreams), resolver.settings]
    lines += ["dnssec", f"trust-anchor=.,{','.join(_ds(resolver))}"] if resolver.anchor else []
    return "dnsmasq.conf", "\n".join(lines), ["--no-daemon", "--conf-file=dnsmasq.conf"]


def _dnsdist(resolver: RealResolver, _: Path) -> Setup:
    lines = [f"setLocal('{resolver.address}:53')", "setSecurityPollSuffix('')", resolver.settings]
    lines += [f"newServer({{address='{address}'}}):setUp()" for address in resolver.upstreams]
    return "dnsdist.conf", "\n".join(lines), ["--supervised", "--disable-syslog", "-C", "dnsdist.conf"]


_SETUPS: dict[str, Callable[[RealResolver, Path], Setup]] = {
    "unbound": _unbound,
    "named": _bind,
    "kresd": _knot,
    "pdns_recursor": _powerdns,
    "dnsmasq": _dnsmasq,
    "dnsdist": _dnsdist,
}

UNBOUND_POOL = ("127.0.3.1", "127.0.3.2", "127.0.3.3", "127.0.4.1", "127.0.4.2", "127.0.5.1")

CAST = {
    "Unbound": RealResolver("unbound", "127.0.2.1"),
    "Unbound pool": RealResolver("unbound", "127.0.2.2", UNBOUND_POOL),
    "BIND": RealResolver("named", "127.0.2.3"),
    "Knot Resolver": RealResolver("kresd", "127.0.2.4"),
    "PowerDNS Recursor": RealResolver("pdns_recursor", "127.0.2.5"),
    "dnsmasq": RealResolver("dnsmasq", "127.0.2.6", upstreams=["127.0.2.1"]),
    "dnsmasq asking two at once": RealResolver(
        "dnsmasq", "127.0.2.9", ("127.0.2.1", *UNBOUND_POOL), "all-servers", upstreams=["127.0.2.1", "127.0.2.2"]
    ),
    "Unbound forwarding to two": RealResolver(
        "unbound", "127.0.2.10", settings="use-caps-for-id: yes", upstreams=["127.0.2.1", "127.0.2.5"]
    ),
}
