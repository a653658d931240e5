"""What opt-outs, targets and operators' ranges share: going through a list's records, and accounting for each."""

import re
from collections.abc import Callable, Iterable, Iterator

from ..base.errors import DnsurveyError, InputError, quoted
from . import columns
from .delegated import delegated_ranges, is_delegated
from .doubts import Doubts, Strictness, may_be_a_size
from .entries import (
    COMMENT,
    Cell,
    at_least_one,
    cells_of,
    holds_an_address,
    on_line,
    role_by_value,
)
from .headings import Role, is_entry, role_of
from .json_records import Record
from .ranges import ADDRESS, HOST_NAME, UP_TO, Bare, Range, parse_listed, whole_range
from .records import Records, commonest_delimiter
from .text import split

_REMARKED = re.compile(r"([\d./]+)[ \t]*(?:#.*|(?<=/\d\d) +; *(?!AS)[A-Za-z]\w*)")  # as long feeds have on every line
AS_A_NUMBER = re.compile(r"[1-9]\d{7,9}|0x[\da-f]{8}", re.I | re.A)  # an address, perhaps
_AS = re.compile(r"ASN?\s?\d+", re.I)

OnError = Callable[[InputError], None] | None


class AddressList:
    """Each kind of list says in `line` and `row` which of a record's addresses it takes."""

    def __init__(self, records: Records, strictness: Strictness) -> None:
        self.records, self.account, self._are_opt_outs = records, records.account, strictness is Strictness.ALL
        self.address_columns = {
            name
            for record in records.sample
            for name, cell in zip(record.names, record.cells, strict=False)
            if is_entry(cell) and role_of(name) is not Role.VERSION
        }
        self._doubts = Doubts(records, strictness)
        self._unseen = set(columns.single_names(records.chosen))
        self._has_blocks = re.search(r"\{\s*$", records.opening, re.M) is not None  # as nftables and BIND write
        self._is_in_a_set = False
        self._is_delegated = is_delegated(records.opening)
        if self._is_delegated:
            self.account.form = "a registry's delegated file"

    def line(self, record: Record, text: str) -> list[Range]:
        """The entries of a line that no heading explains."""
        raise NotImplementedError

    def row(self, record: Record, cells: list[Cell]) -> list[Range]:
        """The entries of a record with named cells, some of which look like addresses."""
        raise NotImplementedError

    def is_wanted(self, record: Record) -> bool:
        """Whether a record of a table or of JSON is to be read at all."""
        return True

    def aside(self, record: Record) -> None:
        """A title, a comment, a label or a JSON record that holds no entry."""
        if not self.records.chosen:
            self._doubts.aside(record)

    def read(self, on_error: OnError = None) -> Iterator[tuple[int, Range]]:
        """Each entry with its line number. Without `on_error`, an unreadable record raises."""
        has_entries = False
        for record in self.records.with_asides():
            try:
                if not record.cells:
                    self.aside(record)
                    continue
                found = self.of_record(record)
            except DnsurveyError as error:
                if on_error is None:
                    raise self.records.refusal(record, error) from None
                on_error(self.records.refusal(record, error))
                continue
            for span in found:
                has_entries = True
                yield record.line, span
        if self._unseen and self.records.sample:
            raise self.records.no_such_column(min(self._unseen))
        if not has_entries and on_error is None:
            self.refuse_if_not_empty()

    def refuse_if_not_empty(self) -> None:
        """A file with no entry may be an empty list, but not one of something else."""
        if self.records.sample and not self.records.chosen:
            for unused in self.account.unused:
                if unused.reason != "it is a comment":
                    advice = "name the column to use with --column" if unused.column else "give a list of addresses"
                    cause = f"it gives no entry, after leaving out {unused}; {advice}"
                    raise InputError(self.records.path, cause, unused.lines[0])

    def of_record(self, record: Record) -> list[Range]:
        is_line = record.depth is None and len(record.names) <= 1
        if is_line and not self.records.chosen:
            return self._of_line(record)
        if not self.is_wanted(record):
            return []
        return self._of_chosen(record) if self.records.chosen else self._of_cells(record)

    def _of_cells(self, record: Record) -> list[Range]:
        if not any(map(holds_an_address, record.cells)):
            return self._without_addresses(record)
        if record.is_list:
            found = self._of_list(record)
        elif record.names:
            cells = cells_of(record.names, record.cells)
            found = self.row(record, cells[self._doubts.is_numbered and cells[0].text.isdigit() :])
        else:
            found = self.line(record, ",".join(record.cells))
        if found and "saddr" not in record.names:  # ZMap's other fields are about the packet
            self._doubts.check(record, found)
        return found

    def _of_line(self, record: Record) -> list[Range]:
        text = record.text
        remarked = _REMARKED.fullmatch(text)
        entry = remarked[1] if remarked and not ADDRESS.search(text, remarked.end(1)) else text
        is_plain = not (record.names or self._has_blocks or text.startswith(("0.", "255.")))
        if is_plain and (span := whole_range(entry)):
            if remarked and type(span) is Bare:
                self._doubts.check(record, [span])
            else:
                self._doubts.plain(record, span)
            return [span]
        if self._is_delegated and (delegated := delegated_ranges(text)) is not None:
            if not delegated:
                self.account.leave(record.line, text, "it holds no address")
            return delegated
        self._is_in_a_set |= self._has_blocks and re.search(r"\belements\s*=\s*\{", text) is not None
        if self._is_syntax(text):
            self.account.leave(record.line, text, "it holds no address")
            self.aside(record)
            found = []
        elif self._is_in_a_set:  # nftables wraps its sets at two elements a line
            found = at_least_one(on_line(text, are_hosts=True), text)
        else:
            found = self.line(record, text)
        self._is_in_a_set &= "}" not in text
        self._leave_names(record, self._without_comment(record, text), None)
        if found:
            self._doubts.check(record, found)
        return found

    def _without_comment(self, record: Record, text: str) -> str:
        kept, *comment = COMMENT.split(text, maxsplit=1)
        if comment and ADDRESS.search(comment[0]):
            self.account.leave(record.line, comment[0], "it is a comment", warn=self._are_opt_outs)
        return kept

    def each_alone(self, record: Record, texts: Iterable[str]) -> list[Range]:
        """The entries of cells that are known to stand by themselves."""
        found = []
        for line in (line for text in texts for line in text.splitlines()):
            if self._without_comment(record, line).strip() or not found:
                found += at_least_one(on_line(line), line)
        return found

    def _is_syntax(self, text: str) -> bool:
        """A line of a configuration file that holds nothing like an entry, nor a size for the entry before it."""
        if not (self._has_blocks or re.fullmatch(r"\s*([\w -]+:|---|\[[\w -]+\])\s*", text)):
            return False
        words = re.findall(r"[\w.:/*-]+", COMMENT.split(text)[0])
        is_a_size = self._doubts.last_was_bare and any(map(may_be_a_size, words))
        is_a_number = AS_A_NUMBER.fullmatch(" ".join(words))
        return not (is_a_size or is_a_number or holds_an_address(" ".join(words)) or any(map(_is_a_name, words)))

    def _of_list(self, record: Record) -> list[Range]:
        """Each value is an entry, but a short list may as well be a range, or an address and its mask."""
        self.account.columns[record.names[0]] = None
        is_one_end = role_of(record.names[0].removesuffix("s")) in (Role.START, Role.END)
        if is_one_end and not all(re.search("[/-]", cell) for cell in record.cells):
            raise DnsurveyError(f"{quoted(record.names[0])} lists one end of each range; write them as FIRST-LAST")
        if len(record.cells) > 3 and not any(map(may_be_a_size, record.cells)):
            return self.each_alone(record, record.cells)
        cells = cells_of(record.names, record.cells)
        spans = [whole_range(cell.text) for cell in cells]
        if all(spans) and len(cells) != 2:
            return self.each_alone(record, record.cells)
        is_the_whole_file = record.names[0] == "" and len(self.records.sample) == 1
        if is_the_whole_file and not self._are_opt_outs:
            cells = [cell._replace(role=Role.HOST) for cell in cells]
        for cell in cells:
            if _is_a_name(cell.text) or AS_A_NUMBER.fullmatch(cell.text) or cell.text in UP_TO.split("|"):
                at_least_one([], cell.text)
        return self.short_list(record, cells)

    def short_list(self, record: Record, cells: list[Cell]) -> list[Range]:
        return self.row(record, cells)

    def _without_addresses(self, record: Record) -> list[Range]:
        """In JSON that is a record about the file, unless it stands where entries do."""
        if record.depth is None:
            return at_least_one([], record.text)
        is_leaf = record.is_list or not any(isinstance(inner, dict | list) for inner in _values(record.value))
        for cell in (cell for cell in cells_of(record.names, record.cells) if cell.text):
            is_expected = cell.role in (Role.HOST, Role.NETWORK) or (record.depth == 0 and _is_a_name(cell.text))
            if cell.name in self.address_columns or (is_leaf and is_expected):
                at_least_one([], cell.text)
        self.aside(record)
        if is_leaf and (record.depth == 0 or any(name in ("asn", "as") for name in record.names)):
            named = ", ".join(f"{name}: {cell}" for name, cell in zip(record.names, record.cells, strict=False))
            self.account.leave(record.line, named or ", ".join(record.cells), "it holds no address")
        else:
            self.leave(record, cells_of(record.names, record.cells), "it is no entry")
        return []

    def _of_chosen(self, record: Record) -> list[Range]:
        names, cells = record.names, record.cells
        if not names and record.depth is None:
            cells = split(record.text, commonest_delimiter(record.text))
        cells = cells + [""] * (len(names) - len(cells))
        keys = record.text.split("/") if record.depth is not None else []
        used: set[int] = set()
        texts = []
        for choice in self.records.chosen:
            if choice in keys and choice not in names:  # a key above the record chooses all of it
                self._unseen.discard(choice)
                return self._of_cells(record)
            ends = [_positions(name, names, len(cells)) for name in choice.split("..", 1)]
            if any(ends) and not all(ends):
                raise DnsurveyError(f"it has only one of the columns {quoted(choice)}")
            if all(ends):
                self._unseen -= set(choice.split("..", 1))
                used.update(*ends)
                self.account.columns[choice] = None
                texts += (
                    [cells[at] for at in ends[0]] if len(ends) == 1 else [_span_text(*(cells[at[0]] for at in ends))]
                )
        others = [cell for at, cell in enumerate(cells_of(names, cells)) if at not in used]
        others = [cell._replace(name=cell.name or "another") for cell in others]
        masks = [cell for cell in others if cell.text and role_by_value(cell) is Role.MASK]
        if self._are_opt_outs and len(masks) == len(texts) == 1 and re.fullmatch(r"[\da-fA-F.:]+", texts[0]):
            texts = [_span_text(texts[0], masks[0].text)]  # choosing an address does not shed its mask
        else:
            for mask in masks:
                self.account.leave(record.line, mask.text, "it is not chosen", mask.name, warn=True)
        self.leave(record, [cell for cell in others if cell not in masks], "it is not chosen", warn=True)
        if record.depth is None and not any(texts):
            self.account.leave(record.line, record.text, "the chosen column is empty", warn=True)
        return self.each_alone(record, texts)

    def leave(self, record: Record, cells: list[Cell], reason: str, warn: bool = False) -> None:
        """Reports those of the cells that look like an address or a name."""
        for cell in cells:
            if (record.is_list or cell.role in (Role.HOST, Role.NETWORK)) and AS_A_NUMBER.fullmatch(cell.text):
                self.account.leave(record.line, cell.text, "a number is not taken for an address", cell.name, True)
            if not ("." in cell.text or ":" in cell.text or "AS" in cell.text or not cell.text.isascii()):
                continue
            if ADDRESS.search(cell.text) or holds_an_address(cell.text):
                self.account.leave(record.line, cell.text, reason, cell.name, warn)
            else:
                self._leave_names(record, cell.text, cell.name)

    def _leave_names(self, record: Record, text: str, column: str | None) -> None:
        for name in filter(_is_a_name, re.split(r"[\s,;|\"'()]+", text)):
            self.account.leave(record.line, name, "a name or an AS is no address", column)


def _values(value: object) -> list[object]:
    return list(value.values()) if isinstance(value, dict) else []


def _is_a_name(text: str) -> bool:
    return bool(HOST_NAME.fullmatch(text) or _AS.fullmatch(text))


def _positions(name: str, names: tuple[str, ...], width: int) -> list[int]:
    found = [at for at, own in enumerate(names) if own == name] or [columns.position(name, ())]
    return [at for at in found if at is not None and at < width]


def _span_text(start: str, second: str) -> str:
    """The second column holds the last address, a mask or a prefix length."""
    second = second.removeprefix("/")
    if not (start and second):
        return start or second
    is_mask = second.isdigit() or (second.startswith(("255.", "0.")) and second != "255.255.255.255")
    parse_listed(text := f"{start}{'/' if is_mask else '-'}{second}")
    return text
