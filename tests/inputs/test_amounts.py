from fractions import Fraction

import pytest

from dnsurvey.base.errors import DnsurveyError
from dnsurvey.inputs.amounts import read_amount, read_share


@pytest.mark.parametrize("text", ["0.1%", ".1 %", "1e-1%"])
def test_a_share_is_exact(text):
    assert read_share(text, "--sample") == read_amount(text, "--max-targets") == Fraction(1, 1000)


def test_a_count_is_no_share():
    assert type(read_amount("1", "--max-targets")) is int and read_amount("5_000", "--max-targets") == 5000
    with pytest.raises(DnsurveyError, match=r"--sample '1': .*such as 0\.1%"):
        read_share("1", "--sample")


@pytest.mark.parametrize("text", ["1e999999999%", "1e-999999999%", "9" * 5000, "0", "0%", "101%", "-1", "nan%", ""])
def test_absurd_amounts_are_refused(text):
    with pytest.raises(DnsurveyError, match=r"--max-targets .*write a whole number"):
        read_amount(text, "--max-targets")
