"""What an estimand declares is all that the rest needs to know of it."""

import inspect
from collections.abc import Hashable
from dataclasses import dataclass

import pytest

import ppci_nb as ppci
from ppci_nb.estimands import declaration
from ppci_nb.estimands.declaration import Declaration, Words, column, estimand_saved_as, flag

BUILT_IN = [cls for cls in declaration.estimands() if Declaration.of(cls).is_built_in]


@pytest.fixture(autouse=True)
def forgetting_new_estimands(monkeypatch):
    monkeypatch.setattr(declaration, "_DEFINED", dict(declaration._DEFINED))


def test_the_source_tells_what_the_classes_do():
    read = [found for name in declaration.sources() for found in declaration.read_source(name)]
    assert {found.name: found for found in read} == {
        cls.__name__: Declaration.of(cls) for cls in BUILT_IN
    }
    assert {"ATE", "DiD"} < {found.name for found in read}


@pytest.mark.parametrize("estimand", BUILT_IN)
def test_each_argument_is_a_flag_with_its_default(estimand):
    parameters = inspect.signature(estimand).parameters.values()
    assert [(p.name, p.default) for p in parameters] == [
        (found.keyword or found.name, inspect.Parameter.empty if found.required else found.default)
        for found in estimand.flags()
    ]
    assert getattr(ppci, estimand.__name__) is estimand


def test_a_title_is_enough():
    @dataclass(frozen=True)
    class HitRate(ppci.Mean):
        """How often the
        classifier is right.

        More.
        """

        classifier: Hashable = column("Its output.")
        others: tuple = flag("columns", "Its rivals.", ())
        item: Hashable = column("What was judged.", None)
        words = Words("Hit rate")

    words = HitRate.words
    assert (words.command, words.help) == ("hit-rate", "How often the classifier is right.")
    assert HitRate("c", ["d", "c"]).columns == ("c", "d")
    assert estimand_saved_as("HitRate") is HitRate


def test_a_saved_name_leads_to_its_class():
    assert estimand_saved_as("Quantile effect") is ppci.Quantile
    assert estimand_saved_as("Mean outcome") is ppci.DoseResponse
    assert estimand_saved_as("From another notebook") is None


@pytest.mark.parametrize("taken", [{"command": "ate"}, {"saved_as": ("Coefficient",)}])
def test_a_users_class_cannot_pass_for_a_built_in_one(taken):
    with pytest.raises(ppci.InputError) as caught:
        type("Mine", (ppci.Mean,), {"words": Words("Mine", **taken)})
    assert caught.value.code == "name-taken"
    assert estimand_saved_as("Mine") is None
