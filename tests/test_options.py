import inspect

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.options import OPTIONS, check_options


def test_estimate_has_exactly_the_declared_keywords_and_defaults():
    parameters = dict(inspect.signature(ppci.estimate).parameters)
    assert set(parameters) == {"data", "estimand", *OPTIONS}
    for name, option in OPTIONS.items():
        expected = inspect.Parameter.empty if option.required else option.default
        assert parameters[name].default == expected, name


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
