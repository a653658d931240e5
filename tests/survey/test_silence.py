"""The definition of a silent stretch, in "When a scan goes back" in docs/methods.md."""

import itertools

import pytest

from dnsurvey.scanner.survey.silence import Hits


@pytest.mark.parametrize("answers", [10, 150])
def test_a_stretch_is_silent_once_chance_cannot_explain_it(answers):
    hits, last = Hits(0), 100 * answers - 1
    hits.add(range(99, last + 1, 100))
    gap = next(g for g in itertools.count(1) if (1 - g / (last + 1 + g)) ** answers < 1 / 10_000 / answers)
    assert not hits.is_silent_up_to(last + gap) and hits.is_silent_up_to(last + gap + 1)
