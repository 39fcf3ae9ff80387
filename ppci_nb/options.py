"""The keywords of `estimate`, declared once.

The parser, the help, the completions, the form and docs/options.md all derive from `OPTIONS`.
Only the standard library is imported, so that help is instant.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import wraps
from numbers import Real
from typing import Any, Literal, ParamSpec, TypeVar

from ppci_nb.errors import InputError, UnknownKeyword, did_you_mean
from ppci_nb.ranges import MAX_SEED, MOST, brief, is_number, is_whole, require_few

Kind = Literal[
    "table",  # a frame, or the path of a file
    "column",
    "columns",
    "terms",  # columns, or a formula
    "settings",  # columns, each with any values after an equals sign
    "predictions",  # columns, or pairs of a column and its prediction
    "choice",  # one of `choices`
    "model",  # one of `choices`, or an object
    "target",  # one of `choices`, or a number
    "labeling",  # one of `choices`, a classifier, a column or a probability
    "cost",  # a column, or a number
    "codes",  # values for all columns, or by column
    "words",
    "texts",
    "integer",
    "number",
    "numbers",
    "pair",
    "level",  # a value of the treatment
    "policy",  # a value of the treatment, a column, a function or a density
    "function",
    "row",  # of the table of a result
    "text",
    "switch",
]


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    kind: Kind
    help: str
    choices: tuple[str, ...] = ()
    advanced: bool = False
    """Folded away in the form."""
    required: bool = False
    keyword: str = ""
    """The Python keyword, where it cannot be the flag's name."""

    also: str = ""
    """What else it takes, such as objects. Places that take none show only `help`."""

    @property
    def full_help(self) -> str:
        return f"{self.help} {self.also}".rstrip()

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


class Unstated(str):
    """A default that can be told from the same word when the user gives it."""


DEFAULT_TARGET = Unstated("pooled")

_DECLARED = (
    Option(
        "unlabeled",
        None,
        "table",
        "A second table, of rows that lack the outcome or another column that is predicted.",
    ),
    Option(
        "outcome",
        None,
        "columns",
        "The column that holds the outcome, as numbers or classes; or several such columns.",
        required=True,
    ),
    Option(
        "covariates",
        None,
        "columns",
        "The columns to adjust for. By default, every column that has no other role. For none, "
        "give [], or as a flag the word none.",
        also="Also takes Text(column), to adjust for what documents or embeddings say.",
    ),
    Option(
        "predictions",
        None,
        "predictions",
        "Columns with a model's predictions of the outcome, in labeled and unlabeled rows.",
        also="Also takes column=its_prediction, or a dict in Python, where the column is an "
        "outcome, the treatment, a covariate or a term that is known only in the labeled rows. "
        "The outcome may then be known in every row. Text(column) learns the prediction from "
        "documents or embeddings, and Text(column,encoder) does so with a pretrained model.",
    ),
    Option(
        "target",
        DEFAULT_TARGET,
        "target",
        "The population to estimate for, or the labeled rows' share of it, from 0 to 1. With rows, "
        "the answer is for exactly these rows.",
        ("pooled", "unlabeled", "labeled", "rows"),
    ),
    Option(
        "method",
        "ee",
        "choice",
        "How the regression is debiased: by the estimating equation, or by targeting.",
        ("ee", "tmle", "tmle-target-law"),
        advanced=True,
    ),
    Option(
        "regression",
        "auto",
        "model",
        "The model of the outcome.",
        ("auto", "linear", "boosting", "forest", "neural", "bayes"),
        also="Also takes a scikit-learn estimator or a ppci.Bayes.",
        advanced=True,
    ),
    Option(
        "riesz",
        "auto",
        "model",
        "The model of the balancing weights (the Riesz representer).",
        (
            "auto",
            "linear",
            "polynomial",
            "spline",
            "fourier",
            "nystroem",
            "forest",
            "matching",
            "embedding",
            "neural",
            "infinitesimal",
        ),
        also="Also takes a ppci.Riesz.",
        advanced=True,
    ),
    Option(
        "loss",
        "auto",
        "model",
        "The loss that the balancing weights minimise.",
        ("auto", "squared", "ukl", "bkl", "power", "pu"),
        also="Also takes a generator object.",
        advanced=True,
    ),
    Option(
        "labeling",
        "auto",
        "labeling",
        "For one table with missing outcomes, how the chance of having an outcome is found.",
        ("auto", "direct", "classifier"),
        also="Also takes a classifier, a column of known probabilities, or one probability.",
        advanced=True,
    ),
    Option(
        "propensity",
        None,
        "cost",
        "The known probability of the treatment in an experiment: one number, or a column.",
        also="Also takes arm=0.2,other=0.8 as a flag, or a dict by arm in Python.",
        advanced=True,
    ),
    Option(
        "per",
        None,
        "column",
        "For a ratio metric such as revenue per visit, the column that divides the outcome.",
        advanced=True,
    ),
    Option(
        "cluster",
        None,
        "column",
        "The column that groups rows which are not independent, such as a school or a household.",
        advanced=True,
    ),
    Option("weights", None, "column", "The column of sampling weights.", advanced=True),
    Option("by", None, "column", "Estimate within each group of this column too.", advanced=True),
    Option(
        "missing",
        None,
        "codes",
        "Codes that stand for a missing value, such as -9 -999, in every column of both tables; "
        "or income=-9,-8 for one column.",
        also="Also takes a dict of lists in Python.",
        advanced=True,
    ),
    Option(
        "categorical",
        None,
        "columns",
        "Columns whose numbers are codes of categories, and not amounts.",
        advanced=True,
    ),
    Option(
        "bounds",
        None,
        "pair",
        "The lowest and highest possible outcome. TMLE keeps its predictions between them. With "
        "inf as the highest, it works on the log scale.",
        advanced=True,
    ),
    Option(
        "folds", 5, "integer", "Cross-fitting folds. With 1, rows are not split.", advanced=True
    ),
    Option("repeats", 1, "integer", "How many times the folds are drawn.", advanced=True),
    Option("level", 0.95, "number", "The confidence level of the interval.", advanced=True),
    Option("seed", 0, "integer", "The seed of the folds and of every learner.", advanced=True),
)
OPTIONS = {option.name: option for option in _DECLARED}


_OF_AN_ESTIMAND = ("treated", "control", "scale", "policy", "instrument")


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def explaining_slips(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Python's error would name an unknown or absent keyword, but not say what to write."""
    code = function.__code__
    declared = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    @wraps(function)
    def checked(*tables: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        check_names(**{name: value for name, value in keywords.items() if name not in declared})
        return function(*tables, **keywords)

    return checked


def check_names(**keywords: Any) -> None:
    for name in sorted(keywords.keys() - OPTIONS.keys(), key=lambda name: name != "treatment"):
        hint = did_you_mean(name, OPTIONS)
        if name == "treatment":
            column = _brief(keywords[name]) if _is_plain(keywords[name]) else "'its column'"
            hint = (
                f" The estimand names the treatment: write estimand=ppci.ATE({column}) for its "
                f"average effect, or estimand=ppci.AME({column}) if it is a dose."
            )
        elif name in _OF_AN_ESTIMAND:
            estimand = {"policy": "APE", "instrument": "LATE"}.get(name, "ATE")
            hint = f" It belongs to the estimand, as in estimand=ppci.{estimand}('d', {name}=...)."
        elif name in ("answers", "show", "overlap"):
            hint = f" It belongs to the sheet, as in ppci.choose(...).to_sheet(path, {name}=...)."
        raise UnknownKeyword(
            f"There is no option {name!r}.{hint}", code="unknown-option", option=name
        )


def check_options(**keywords: Any) -> None:
    """Refuse a value that is wrong whatever the data. Objects are left to those who use them."""
    check_names(**keywords)
    for name, value in keywords.items():
        option = OPTIONS[name]
        if option.kind in ("column", "columns", "predictions") and _holds_values(option, value):
            raise InputError(
                f"{name}= takes {'the name of a column' if option.kind == 'column' else 'names'}, "
                f"not a value of type {type(value).__name__}. Put the values in a column of the "
                "table, and give its name.",
                code="bad-option",
                option=name,
            )
        if name in ("outcome", "missing"):
            for listed in (value, *(value.values() if isinstance(value, Mapping) else ())):
                require_few(name, listed)
        if isinstance(value, str) and option.kind in ("choice", "model", "target"):
            _check_choice(option, value)
        elif name in _RULES and not _RULES[name][0](value):
            raise InputError(
                f"{name} must be {_RULES[name][1]}, not {_brief(value)}.",
                code="bad-option",
                option=name,
            )
        elif option.kind == "choice" or (option.kind == "model" and _is_plain(value)):
            _check_choice(option, value)


def _holds_values(option: Option, value: Any) -> bool:
    if option.kind == "column":
        return not isinstance(value, Hashable)
    return getattr(getattr(value, "dtype", None), "kind", "") == "f" and len(value.shape) > 0


def _are_codes(value: Any) -> bool:
    def are_plain(codes: Any) -> bool:
        is_several = isinstance(codes, Collection) and not isinstance(codes, str | Mapping)
        every = codes if is_several else [codes]
        return all(isinstance(code, str) or is_number(code) for code in every)

    by_column = value.values() if isinstance(value, Mapping) else [value]
    return value is None or all(map(are_plain, by_column))


def _check_choice(option: Option, value: Any) -> None:
    if isinstance(value, str) and value in option.choices:
        return
    others = {"model": ", or an object", "target": ", or a number from 0 to 1"}
    raise InputError(
        f"{option.name} cannot be {_brief(value)}.{did_you_mean(value, option.choices)} "
        f"It takes {', '.join(option.choices)}{others.get(option.kind, '')}.",
        code="bad-option",
        option=option.name,
    )


def _brief(value: Any) -> str:
    if is_number(value):
        return str(value)[:60]
    if _is_plain(value) or isinstance(value, tuple | list):
        return brief(value)
    return f"a {type(value).__name__}"


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | Real)


def _are_bounds(value: Any) -> bool:
    try:
        low, high = value
    except (TypeError, ValueError):
        return value is None
    return (
        is_number(low)
        and (is_number(high) or (isinstance(high, Real) and high == math.inf))
        and low < float(high)
    )


def _is_labeling(value: Any) -> bool:
    if value is None or isinstance(value, bool):
        return False
    # A whole number may be the name of a column, which only the table can tell.
    return is_whole(value) or not isinstance(value, Real) or 0 < float(value) <= 1


def _is_propensity(value: Any) -> bool:
    chances = value.values() if isinstance(value, Mapping) else [value]
    return (
        value is None or isinstance(value, str) or all(is_number(p) and 0 < p < 1 for p in chances)
    )


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "target": (
        lambda kappa: is_number(kappa) and (kappa == 0 or 1e-12 <= kappa <= 1),
        "'pooled', 'unlabeled', 'labeled', 'rows' or kappa, a number from 0 to 1",
    ),
    "labeling": (
        _is_labeling,
        "'auto', 'direct', 'classifier', a classifier, a column or a probability in (0, 1]",
    ),
    "propensity": (
        _is_propensity,
        "a probability strictly between 0 and 1, a dict of those by arm, or a column's name",
    ),
    "bounds": (
        _are_bounds,
        "two finite numbers, the lower first, such as (0, 100); or such as (0, inf)",
    ),
    "missing": (_are_codes, "a list such as [-9, -999], or a dict such as {'income': [-9]}"),
    "folds": (lambda folds: is_whole(folds) and folds >= 1, "a whole number of at least 1"),
    "repeats": (
        lambda count: is_whole(count) and 1 <= count <= MOST["repeats"],
        f"a whole number from 1 to {MOST['repeats']:,}",
    ),
    "level": (lambda level: is_number(level) and 0 < level < 1, "between 0 and 1, such as 0.95"),
    "seed": (
        lambda seed: is_whole(seed) and 0 <= seed <= MAX_SEED,
        "a whole number from 0 to 4294967295",
    ),
}
