"""The DPAR records in a zone file. Its other records are passed over."""

import itertools
from pathlib import Path

import dns.exception
import dns.name
import dns.tokenizer

from ..base.errors import DnsurveyError, InputError
from ..protocol.dpar import DparRecord, is_base, prefix_named, record_among
from .text import lines


def read_dpar_records(path: Path, origin: str | None = None) -> dict[bytes, DparRecord]:
    """By base or subnet."""
    numbered = dict(lines(path))
    text = "".join(numbered.get(number, "") + "\n" for number in range(1, max(numbered, default=0) + 1))
    tokens, records, line = dns.tokenizer.Tokenizer(text), {}, 1
    try:
        apex, owner = dns.name.from_text(origin or "."), "@"
        while not tokens.eof:
            line = tokens.line_number
            ended = (tokens.get(want_leading=True) for _ in itertools.count())
            entry = list(itertools.takewhile(lambda token: not token.is_eol_or_eof(), ended))
            words = [token.value for token in entry if not token.is_whitespace()]
            if not words:
                continue
            if words[0].upper() == "$ORIGIN" and words[1:]:
                apex = dns.name.from_text(words[1], apex)
            elif words[0].upper() in ("$INCLUDE", "$GENERATE"):
                raise DnsurveyError(f"{words[0]} is not followed; give the records themselves")
            elif not (entry[0].is_whitespace() or words[0].startswith("$")):
                owner = dns.name.from_text(words.pop(0), apex).to_text()
            kind = next((at for at, word in enumerate(words[:3]) if word.upper() == "TXT"), None)
            if kind is not None and (content := "".join(words[kind + 1 :])).startswith("v=dpar"):
                _add(records, owner, content)
    except (dns.exception.DNSException, DnsurveyError, ValueError) as error:
        raise InputError(path, str(error), line) from None
    if not records:
        raise InputError(path, "it holds no DPAR record")
    return records


def _add(records: dict[bytes, DparRecord], owner: str, content: str) -> None:
    if (prefix := prefix_named(owner)) is None:
        raise DnsurveyError(f"no server looks for a record at {owner}; if the names are relative, give --origin")
    if prefix in records:
        raise DnsurveyError(f"{owner} has more than one advertisement")
    record = record_among([content], is_base(prefix))
    assert record
    records[prefix] = record
