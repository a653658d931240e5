EDNS_SIZE: int
AA: int
RA: int
RD: int
TC: int
SILENCE: int
NOERROR: int
FORMERR: int
SERVFAIL: int
NXDOMAIN: int
NOTIMP: int
REFUSED: int
BADVERS: int
BADCOOKIE: int

class Message:
    wire: bytes
    name: bytes
    id: int
    flags: int
    is_response: bool
    rcode: int
    well_formed: bool
    qtype: int
    qclass: int
    has_edns: bool
    dnssec_ok: bool
    cookie: bytes | None
    is_referral: bool
    def __init__(self, wire: bytes) -> None: ...
    def screen(self) -> int: ...
    def offset_of(self, zone: bytes) -> int: ...
    def udp_limit(self) -> int: ...
    def name_text(self) -> str: ...
    def reply(
        self,
        rcode: int,
        flags: int = 0,
        records: bytes = b"",
        answers: int = 0,
        authorities: int = 0,
        additionals: int = 0,
        options: bytes = b"",
    ) -> bytes: ...

def alias(label: bytes, parent: int, ttl: int) -> bytes: ...
