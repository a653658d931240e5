"""`pools` on a made-up survey of the paper's size, and on a tenth of it."""

import json
from pathlib import Path

import numpy as np
from harness import CORES, Figures, compare, target, timed, verify
from made_up_surveys import RESOLVERS, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY


def run(folder: Path) -> None:
    truth = {count: write_survey(folder / f"{count}.db", count) for count in (RESOLVERS, RESOLVERS // 10)}

    def pools(count: int) -> Figures:
        usage = timed([*DNSURVEY, "pools", "--db", db := folder / f"{count}.db", "--json"], *CORES[:2])
        found = json.loads(usage.output)
        verify(found["open_resolvers"] == count and np.allclose(found["chain_cdf"]["basic"], truth[count]), found)
        sizes = {"RDNS": found["rdns_addresses"], "database MB": db.stat().st_size / 2**20}
        return {"seconds": usage.seconds, "MB": usage.megabytes, **sizes}

    contenders = {f"{count:,} open resolvers": lambda count=count: pools(count) for count in truth}
    whole, tenth = compare("Deriving pools, on two cores", contenders).values()
    target("seconds", whole["seconds"], most=60)
    target("MB", whole["MB"], most=2000)
    target("time / time for a tenth", whole["seconds"] / tenth["seconds"], most=12)
