import inspect
from pathlib import Path

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.options import OPTIONS, check_options
from ppci_nb.ui.grammar.help import options_page
from ppci_nb.ui.grammar.vocabulary import ESTIMANDS, FILE_OPTIONS, SUBCOMMANDS


def test_estimate_has_exactly_the_declared_keywords_and_defaults():
    parameters = dict(inspect.signature(ppci.estimate).parameters)
    assert set(parameters) == {"data", "estimand", *OPTIONS}
    for name, option in OPTIONS.items():
        expected = inspect.Parameter.empty if option.required else option.default
        assert parameters[name].default == expected, name


@pytest.mark.parametrize("subcommand", ESTIMANDS.values(), ids=list(ESTIMANDS))
def test_each_argument_of_an_estimand_is_a_flag(subcommand):
    parameters = inspect.signature(getattr(ppci, subcommand.estimand)).parameters
    flags = {option.keyword or option.name for option in subcommand.own}
    assert flags == set(parameters)


@pytest.mark.parametrize("method", ["sensitivity", "plan"])
def test_each_argument_of_a_follow_up_is_a_flag_with_its_default(method):
    parameters = list(inspect.signature(getattr(ppci.Result, method)).parameters.values())[1:]
    flags = {option.name: option.default for option in SUBCOMMANDS[method].own}
    assert flags == {parameter.name: parameter.default for parameter in parameters}


def test_each_setting_of_a_file_is_a_flag():
    parameters = list(inspect.signature(ppci.File).parameters)
    assert {option.name for option in FILE_OPTIONS} == set(parameters[1:])


def test_no_flag_of_a_subcommand_hides_another():
    for subcommand in SUBCOMMANDS.values():
        assert all(subcommand.options[option.name] is option for option in subcommand.own)


def test_the_options_page_is_current():
    page = Path(__file__).parents[1] / "docs" / "options.md"
    remedy = "Run: python -m ppci_nb.ui.grammar.help > docs/options.md"
    assert page.read_text(encoding="utf-8") == options_page(), remedy


@pytest.mark.parametrize(
    "keywords",
    [
        {name: option.default for name, option in OPTIONS.items()},
        {"target": 0, "folds": 1, "seed": 2**32 - 1, "labeling": 1.0, "bounds": [0, 1]},
        {"target": np.float32(0.5), "folds": np.int64(3), "level": np.float64(0.9)},
        {"bounds": np.array([-1.0, 1.0]), "labeling": "any column", "seed": np.uint8(1)},
        {"regression": object(), "riesz": object(), "loss": object(), "labeling": object()},
    ],
)
def test_sound_values_pass(keywords):
    assert check_options(**keywords) is None


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("method", "tmel", "Did you mean 'tmle'"),
        ("method", object(), "It takes ee, tmle"),
        ("regression", "Forest", "Did you mean 'forest'"),
        ("riesz", None, "or an object"),
        ("loss", 2, "or an object"),
        ("target", "unlabelled", "Did you mean 'unlabeled'"),
        ("target", 1.5, "from 0 to 1, not 1.5"),
        ("target", float("nan"), "from 0 to 1"),
        ("target", True, "from 0 to 1"),
        ("level", 95, "such as 0.95"),
        ("level", "0.9", "such as 0.95"),
        ("folds", 0, "at least 1"),
        ("folds", 2.5, "whole number"),
        ("repeats", True, "whole number"),
        ("seed", -1, "from 0"),
        ("seed", None, "whole number"),
        ("bounds", (1, 1), "lower first"),
        ("bounds", (-float("inf"), 0), "finite"),
        ("bounds", "01", "two finite numbers"),
        ("labeling", 0.0, "probability"),
        ("labeling", 1.2, "probability"),
        ("fold", 2, "Did you mean 'folds'"),
    ],
)
def test_bad_values_are_refused_by_name(name, value, expected):
    with pytest.raises(ppci.InputError, match=expected) as caught:
        check_options(**{name: value})
    assert name in str(caught.value)
