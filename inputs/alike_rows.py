"""A short cut for speed: a scanner's millions of rows are all alike, so most of them need no choosing."""

from collections.abc import Collection
from dataclasses import dataclass

from .account import Account, Unused
from .headings import Role, roles_of
from .json_records import Record
from .ranges import ADDRESS, Range, whole_range

_OF_A_RANGE = {Role.START, Role.END, Role.MASK, Role.SIZE, Role.NETWORK}


@dataclass(frozen=True)
class AlikeRows:
    """What the rows have in common with one that was read in full and gave a target."""

    model: Record
    column: int
    outcomes: list[int]  # columns that say whether the probe succeeded
    left_out: list[tuple[int, Unused]]  # columns that are known to hold other addresses or names
    others: list[int]

    @classmethod
    def after(cls, model: Record, column: str, account: Account, outcomes: Collection[str]) -> "AlikeRows | None":
        names = model.names
        reported = {unused.column: unused for unused in account.unused if unused.column in names}
        may_be_sizes = any(unused.values[0].isdigit() for unused in reported.values())
        other_roles = {role for name, role in zip(names, roles_of(names), strict=True) if name != column}
        if may_be_sizes or _OF_A_RANGE & other_roles:
            return None
        return cls(
            model,
            names.index(column),
            [at for at, name in enumerate(names) if name in outcomes],
            [(at, reported[name]) for at, name in enumerate(names) if name in reported],
            [at for at, name in enumerate(names) if name != column and name not in reported],
        )

    def target(self, record: Record) -> Range | None:
        """None for a row that differs in a way that could matter, which must then be read in full."""
        model, cells = self.model, record.cells
        if record.names != model.names or record.depth != model.depth:
            return None
        if record.depth is None:
            cells = cells + [""] * (len(record.names) - len(cells))
        elif record.text != model.text:
            return None
        for at in self.outcomes:
            if [cells[at]] != model.cells[at : at + 1]:
                return None
        text, others = cells[self.column], "|".join([cells[at] for at in self.others])
        if cells[0].startswith(("#", ";", "//")) or text.endswith(".0") or len(cells) > len(record.names):
            return None
        if "|/" in others or ((others.count(".") > 2 or "::" in others) and ADDRESS.search(others)):
            return None
        for at, _ in self.left_out:
            if cells[at].startswith(("255.", "0.0.")):
                return None
        if span := whole_range(text):
            for at, unused in self.left_out:
                unused.count += "." in cells[at] or ":" in cells[at]
        return span
