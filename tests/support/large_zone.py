"""A zone that is worth an attacker's while, for trying the guard."""

from dnsurvey.lab.simulated.root_and_tlds import soa


def _text(size: int) -> str:
    return " ".join(f'"{"x" * min(255, size - at)}"' for at in range(0, size, 255))


def large_zone(server: str) -> str:
    """tN holds a TXT record of N characters."""
    lines = [f"$TTL 300\n{soa('ns1')}@ NS ns1\nns1 A {server}", f"@ TXT {_text(600)}", "small A 192.0.2.1"]
    lines += [f"t{size} TXT {_text(size)}" for size in (100, 200, 400, 1000, 3500)]
    lines += [f"many A 192.0.2.{host}\nmany AAAA 2001:db8::{host}" for host in range(1, 31)]
    lines += [f"mail MX {n} mx{n}.mail\nmx{n}.mail A 192.0.2.{n}" for n in range(1, 11)]
    lines += [f"_sip._udp SRV 0 {n} 5060 mx{n}.mail" for n in range(1, 11)]
    lines += [f"*.wild TXT {_text(900)}", f"deep.empty TXT {_text(900)}", f"MiXeD TXT {_text(900)}"]
    lines += [f"{'.'.join(['n' * 57] * 4)} TXT {_text(700)}", "alias CNAME t1000", "dangling CNAME nothing"]
    lines += [f"link{n} CNAME link{n + 1}" for n in range(1, 7)] + ["link7 CNAME t1000"]
    return "\n".join([*lines, ""])
