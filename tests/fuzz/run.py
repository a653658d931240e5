"""Damages each parser's sound inputs at random. `make fuzz` runs this under AddressSanitizer and UBSan."""

import contextlib
import faulthandler
import itertools
import logging
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from dnsurvey.base.errors import DnsurveyError

from .targets import make_targets

EDGES = [
    b"\0",
    b"\xff",
    b"\xc0\x0c",
    b"\x3f",
    b"\x40",
    b"\x7f\xff\xff\xff",
    b"\xff" * 4,
    bytes(4),
    b"\n",
    b'"',
    b",",
    b"-1",
]
EDGES += [b"9" * 30, b"9" * 5000, "²".encode(), "٣".encode(), b"\\ud800", b"%", b"/", b":", b"$"]


def damaged(seeds, draw):
    data = bytearray(draw.choice(seeds))
    for _ in range(draw.choice((1, 1, 2, 4, 8))):
        at, other = draw.randrange(len(data) + 1), draw.choice(seeds)
        piece = draw.choice(
            (
                draw.choice(EDGES),
                draw.randbytes(1),
                bytes([draw.randrange(70)]),
                other[draw.randrange(len(other)) :][:40],
            )
        )
        # Mostly in place, so that the lengths around it stay right and the parser gets that far.
        data[at : at + draw.choices((len(piece), 0, 8, len(data)), (12, 2, 1, 1))[0]] = piece * (draw.random() < 0.95)
    return bytes(data)


def attempt(parse, data):
    """Whether it was read."""
    with contextlib.suppress(DnsurveyError):
        parse(data)
        return True
    return False


def main(seconds, keep):
    """The input under way is always in `keep`, since a sanitizer ends the process at once."""
    logging.disable()
    seed = int(os.environ.get("SEED", time.time()))
    with tempfile.TemporaryDirectory() as folder, open(keep, "wb", buffering=0) as last:
        for name, (parse, seeds) in make_targets(Path(folder, "input")).items():
            print(f"{name}, seed {seed}: ", end="", flush=True)
            draw, end = random.Random(seed), time.monotonic() + seconds
            faulthandler.dump_traceback_later(seconds + 20, exit=True)
            for count in itertools.count(1):
                last.truncate(os.pwrite(last.fileno(), data := damaged(seeds, draw), 0))
                attempt(parse, data)
                if time.monotonic() > end:
                    print(f"{count:,} inputs, no finding")
                    break


if __name__ == "__main__":
    main(float(sys.argv[1]), sys.argv[2])
