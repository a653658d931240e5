"""One set of ranges in many layouts. It is read whole, or refused, or what is left out is reported."""

import csv
import io
import ipaddress
import json
import random
import re
import shlex
from collections import Counter

import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs import columns
from dnsurvey.inputs.account import Account
from dnsurvey.inputs.opt_outs import read_ranges
from dnsurvey.inputs.targets import ipv4_targets
from dnsurvey.protocol.address_set import AddressSet
from support.commands import saved

WORDS = ["org", "port", "name", "note", "date", "who", "report", "contact", "x", "feld", "value", "wert", "our"]
OF_ADDRESSES = ["ip", "address", "network", "subnet", "prefix", "range", "cidr", "host", "start", "from", "von"]
OF_ENDS = ["end", "last", "to", "bis", "ip2", "range", "address"]
OF_MASKS = ["mask", "netmask", "subnet", "maske", "network"]
NOTES = ["Example Ltd", "asked twice, by mail", "2026-12-21", "noc@example.org", "", "ticket #5", "see a.example"]


def heading(draw, usual):
    words = [draw.choice(usual)] * (draw.random() < 0.7) + draw.sample(WORDS, draw.choice([0, 0, 1, 2]))
    draw.shuffle(words)
    return draw.choice([str, str.title, str.upper])(draw.choice(" _-").join(words or [draw.choice(WORDS)]))


def records(draw, networks):
    """For each network, the same fields in the same order."""
    second = draw.choice(["none", "none", "dash", "last", "last", "netmask", "hostmask", "length", "size", "prose"])
    names = {"last": OF_ENDS, "length": ["length", "bits", "cidr", "prefix"], "size": ["size", "num addresses"]}
    first_name, second_name = heading(draw, OF_ADDRESSES), heading(draw, names.get(second, OF_MASKS))
    if second in ("length", "size"):  # under "port", a number is a port
        second_name = draw.choice([*names[second], "x", "note", f"org {names[second][0]}"])
    order = [first_name, second_name + "2" * (second_name.lower() == first_name.lower())]
    note_names = [f"{draw.choice(WORDS)} {letter}" for letter in "ab"[: draw.randrange(3)]]
    shuffled = draw.sample(order + note_names, len(order + note_names))
    for net in networks:
        first = {"none": net, "dash": f"{net[0]} - {net[-1]}"}.get(second, net[0])
        values = {"last": net[-1], "length": net.prefixlen, "size": net.num_addresses, "prose": f"up to {net[-1]}"}
        value = values.get(second) or getattr(net, second, "")
        fields = {order[0]: str(first), order[1]: value if isinstance(value, int) else str(value)}
        fields |= {name: draw.choice(NOTES) for name in note_names}
        yield {name: fields[name] for name in shuffled if name != order[1] or value}


def written(draw, rows):
    layout = draw.choice(["table", "table", "JSON", "JSON lines", "nested", "labelled"])
    if layout == "table":
        quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(out := io.StringIO(), delimiter=draw.choice(",;\t|"), quoting=quoting)
        writer.writerows([rows[0], *(row.values() for row in rows)])
        return draw.choice(["", "", "Our list\n", "# of March\n"]) + out.getvalue()
    if layout == "JSON lines":
        return "\n".join(map(json.dumps, rows))
    if layout == "labelled":
        sign = draw.choice([": ", " = ", " "])
        return "\n".join(f"{name}{sign}{value}" for row in rows for name, value in row.items())
    if layout == "nested":
        rows = {heading(draw, WORDS): [{"id": "a", heading(draw, WORDS): row} for row in rows], "version": 3}
    return json.dumps(rows, indent=draw.choice([None, 1]))


def cases(count):
    for seed in range(count):
        draw = random.Random(seed)
        networks = [
            ipaddress.ip_network((draw.randrange(2**24, 223 * 2**24), draw.randint(12, 29)), strict=False)
            for _ in range(draw.randint(1, 3))
        ]
        yield (
            AddressSet.of((int(net[0]), int(net[-1])) for net in networks),
            written(draw, list(records(draw, networks))),
        )


def as_opt_outs(account):
    return (span for _, span in read_ranges(account.path, account=account))


@pytest.fixture(autouse=True)
def no_choice():
    yield
    columns.forget()


@pytest.mark.parametrize("read", [as_opt_outs, ipv4_targets])
@pytest.mark.slow
def test_all_of_it_or_a_refusal_or_a_report(tmp_path, read):
    outcomes, wrong = Counter(), []
    for meant, text in cases(1500):
        account = Account(saved(tmp_path, text))
        columns.forget()
        try:
            found = AddressSet.of(span[1:] for span in read(account))
        except InputError as error:
            outcomes["refused"] += 1
            assert re.search("[;.] ", error.cause), f"no way out: {error}\n{text}"
            if advice := re.search(r"range, .*? or give (--column ('.*?'|\S+\w))", error.cause):
                outcomes["advised"] += 1
                columns.choose(account.path, shlex.split(advice[1])[1:])
                assert AddressSet.of(span[1:] for span in read(account)).digest() == meant.digest(), text
            continue
        is_whole = found.digest() == meant.digest()
        outcomes["whole"] += is_whole
        is_reported = (
            read is ipv4_targets and not found - meant and re.search(r"\d", str([u.values for u in account.unused]))
        )
        wrong += [text] * (not (is_whole or is_reported))
    assert not wrong, f"{len(wrong)} misread, such as\n" + "\n\n".join(sorted(wrong, key=len)[:12])
    assert outcomes["whole"] > 600 and outcomes["advised"] > 10, outcomes
