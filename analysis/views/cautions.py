"""Reasons to doubt a figure. A healthy run has none, so a label or a remark is a note instead."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caution:
    kind: str  # for programs; a released one keeps its meaning
    text: str

    @property
    def public_text(self) -> str:
        """Addresses and commands go on further lines, which a report leaves out."""
        return self.text.partition("\n")[0]
