from mutations.rules import RULES
from support.commands import ROOT


def test_each_rule_names_one_place_in_the_source():
    assert [rule.name for rule in RULES if (ROOT / rule.file).read_text().count(rule.right) != 1] == []
