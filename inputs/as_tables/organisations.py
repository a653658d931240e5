"""The organisation in an AS's description.

Most registries put the AS's own handle first, as in "EXAMPLE-AS Example Networks Ltd". Some give only the company, in
capitals too, as in "EXAMPLE TELECOM S.A.". There the first word is all that tells one company from another.
"""

import re
import unicodedata

_LEGAL_FORM = re.compile(
    r"\w{1,2}|sas|sac|srl|spa|sarl|sro|ooo|zoo|llc|llp|ltd|ltda|lda|inc|plc|pty|pvt|gmbh|corp|corporation|company"
    r"|limited|limitada|private|eireli|epp|[opc]?jsc|sociedade?|anonima|spolka|akcyjna"
)
_TRADE = re.compile(
    r"(tele|comm?uni|inter|net|servi|prov|inform|te(ch|c)n|solu|fib|broadband|banda|cab[lo]|data|digital|host|cloud"
    r"|s[iy]stem|wireless|online|mobil|multim|global|group|holding|comerc|engen|acesso|content|bank|banco)\w*"
)


def organisation_in(description: str) -> str:
    """In lower case, and without the first word where that is clearly a handle."""
    handle, _, rest = description.partition(" ")
    return (rest.removeprefix("- ") if _is_a_handle(handle, rest) else description).casefold()


def _is_a_handle(first: str, rest: str) -> bool:
    plain = unicodedata.normalize("NFKD", rest).encode("ascii", "ignore").decode().lower()
    words = [word for word in re.findall(r"[a-z\d]+", plain) if not _LEGAL_FORM.fullmatch(word)]
    if not (first.isupper() and words):
        return False
    if words[0] in first.lower() and not _TRADE.fullmatch(words[0]):  # the name is said twice
        return True
    if rest.startswith("- ") or re.search(r"(^|[-_])ASN?\d*($|[-_])", first):
        return not all(map(_TRADE.fullmatch, words))
    return len(words) > 1 and not rest.isupper() and not _TRADE.fullmatch(words[0]) and "," not in rest.split()[0]
