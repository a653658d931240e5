"""Exports that are safe to share."""

import ipaddress
import json
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from dns.edns import ECSOption
from yacryptopan import CryptoPAn

from dnsurvey.analysis.report.exports import TABLES
from dnsurvey.lab.survey.population import accepted_after, make_population
from dnsurvey.protocol.cryptopan import CryptoPan
from support.commands import exported, refusal, run, run_json, saved
from support.survey import Survey

KEY = bytes(range(100, 132))


def shared(table, db, key):
    printed = run("export", table, "--db", db, "--format", "jsonl", "--pseudonymise", key).stdout
    return [json.loads(line) for line in printed.splitlines()]


@pytest.mark.parametrize("size", [4, 16])
def test_pseudonyms_are_those_of_another_implementation(size):
    addresses = np.frombuffer(random.Random(1).randbytes(50 * size), np.uint8).reshape(-1, size)
    for real, ours in zip(addresses, CryptoPan(KEY).pseudonyms(addresses), strict=True):
        theirs = CryptoPAn(KEY).anonymize(str(ipaddress.ip_address(real.tobytes())))
        assert ipaddress.ip_address(theirs).packed == ours.tobytes()


@pytest.mark.slow
def test_table_1_can_be_made_from_pseudonyms(tmp_path, db):
    survey, key = Survey(db, targets="127.16.0.0/17"), saved(tmp_path, KEY.hex() + "\n")
    survey.meet(make_population(700, 1))
    survey.ask("probe.example", "127.1.0.1", "SOA", use_edns=0, options=[ECSOption("127.16.3.0", 24)])
    survey.save()
    rows, real = shared("resolvers", db, key), run_json("pools", "--db", db)["chain_cdf"]

    def cdf(lengths):
        return [sum(length <= limit for length in lengths) / len(rows) for limit in range(1, 9)]

    for scheme, bits in (("basic", 32), ("/24", 24), ("/16", 16)):

        def block(address, bits=bits):
            return ipaddress.ip_network((address, bits), strict=False)

        assert cdf([accepted_after([*row["egress"], row["egress"][0]], block) for row in rows]) == real[scheme]
    assert cdf([row["explicit_length"] for row in rows]) == real["explicit"] != real["basic"]
    assert [row["address"] for row in rows] == sorted(row["address"] for row in rows)
    assert all(pool["members"] == sorted(pool["members"]) for pool in shared("pools", db, key))
    expected = ipaddress.ip_network((CryptoPAn(KEY).anonymize("127.16.3.0"), 24), strict=False)
    assert shared("arrivals", db, key)[-1]["client_subnet"] == str(expected)


@pytest.mark.slow
def test_no_real_address_or_name_survives_in_any_table(tmp_path):
    db = Path(shutil.copy(Path(__file__).parents[1] / "promises/releases/1.0.0/survey.db", tmp_path))
    key = saved(tmp_path, KEY)
    for table in TABLES:
        real, safe = exported(table, db), shared(table, db, key)
        telling = set(re.findall(r"\d+\.\d+\.\d+\.\d+|[0-9a-f:]*::[0-9a-f]+|[\w.-]+\.example", json.dumps(real)))
        assert telling and len(safe) == len(real) and not [text for text in telling if text in json.dumps(safe)], table
        assert not {"qname", "payload", "server"} & set(safe[0])
    assert "head -c 32" in refusal("export", "pools", "--db", db, "--pseudonymise", saved(tmp_path, "short"))
