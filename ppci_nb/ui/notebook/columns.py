"""Which of a table's columns, and which of the user's variables, the form offers for a field."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.texts.declaration import holds_prose
from ppci_nb.data.texts.vectors import holds_vectors
from ppci_nb.data.treatment import MAX_ARMS, named_levels
from ppci_nb.estimands.declaration import Feature, Flag, Holds
from ppci_nb.options import Option
from ppci_nb.ui.grammar.binding import spelling
from ppci_nb.ui.grammar.scope import Scope, is_text, suits
from ppci_nb.ui.grammar.vocabulary import Subcommand

Choice = tuple[str, str]
"""What a picker shows, and the command's word for it."""

_MAX_LEVELS = 50
_SAMPLE_ROWS = 5_000
_CHOICE_LABELS = {
    ("target", "pooled"): "All rows, labeled and unlabeled",
    ("target", "unlabeled"): "The unlabeled rows",
    ("target", "labeled"): "The labeled rows",
    ("target", "rows"): "Exactly these rows",
    ("method", "ee"): "ee (estimating equation)",
    ("method", "tmle"): "tmle (targeted)",
}


@dataclass(frozen=True)
class Column:
    numeric: bool
    """Mostly numbers. A little stray text is for the check to point out, not to hide it."""
    levels: tuple[str, ...]
    """Its values, where they are few."""
    tells_its_arms: bool = False
    """Whether it has two values, of which one is plainly the control."""
    may_name_groups: bool = False
    """Whether its many values are words or whole numbers, which repeat."""
    is_text: bool = False
    """Whether it holds prose or vectors."""


def describe_columns(frame: pd.DataFrame) -> dict[str, Column]:
    return {spelling(name): _describe(values) for name, values in frame.items()}


def as_text(values: pd.Series) -> pd.Series:
    try:
        return values.astype(str)
    except UnicodeDecodeError:  # bytes, such as pictures in a Parquet file
        return values.astype(object).map(repr)


def _describe(values: pd.Series) -> Column:
    if holds_vectors(values):
        return Column(False, (), is_text=True)
    is_prose, values = holds_prose(values, may_repeat=True), values.dropna()
    sample = values.iloc[:: 1 + len(values) // _SAMPLE_ROWS]
    numeric = pd.api.types.is_numeric_dtype(values)
    if not numeric:
        sample = as_text(sample)
        numeric = bool(pd.to_numeric(sample, errors="coerce").notna().mean() > 0.5)
    if sample.nunique() > _MAX_LEVELS:
        are_codes = not numeric or not (pd.to_numeric(sample, errors="coerce") % 1).any()
        may_name_groups = are_codes and 2 * sample.nunique() <= len(sample)
        return Column(numeric, (), may_name_groups=may_name_groups, is_text=is_prose)
    if pd.api.types.is_numeric_dtype(values):
        levels = [str(level).removesuffix(".0") for level in sorted(values.unique())]
    else:
        spellings = (text.strip() for text in as_text(values).unique())
        levels = sorted({text.casefold(): text for text in spellings}.values())
    is_plain = len(levels) == 2 and (numeric or named_levels(values)[1])
    return Column(
        numeric, tuple(levels) if len(levels) <= _MAX_LEVELS else (), is_plain, is_text=is_prose
    )


def _is_discrete(column: Column) -> bool:
    return len(column.levels) >= 2


def _has_arms(column: Column) -> bool:
    return 2 <= len(column.levels) <= MAX_ARMS


def _is_dose(column: Column) -> bool:
    return column.numeric and len(column.levels) not in (1, 2)


def _is_quantity(column: Column) -> bool:
    return column.numeric or len(column.levels) == 2


def _is_outcome(column: Column) -> bool:
    return column.numeric or 2 <= len(column.levels) <= MAX_CLASSES


def _names_groups(column: Column) -> bool:
    return _is_discrete(column) or column.may_name_groups


_HOLDS: dict[Holds, Callable[[Column], bool]] = {
    "levels": _names_groups,
    "arms": _has_arms,
    "dose": _is_dose,
    "arms or dose": lambda column: _has_arms(column) or _is_dose(column),
    "amount": _is_quantity,
    "two values": lambda column: len(column.levels) == 2,
}
_COLUMNS: dict[str, Callable[[Column], bool]] = {
    "outcome": _is_outcome,
    "more_outcomes": _is_outcome,
    "predictions": lambda column: column.numeric or _is_discrete(column) or column.is_text,
    "per": _is_quantity,
    "weights": lambda column: column.numeric,
    "labeling": lambda column: column.numeric,
    "propensity": lambda column: column.numeric,
    "cost": lambda column: column.numeric,
    "by": _names_groups,
}


@dataclass(frozen=True)
class Offers:
    """The choices of each picker, given the table, the estimand and the roles already chosen."""

    scope: Scope
    columns: dict[str, Column]
    asked: Subcommand
    outcome: str | None = None
    treatment: str | None = None
    more_outcomes: tuple[str, ...] = ()
    predictions: tuple[str, ...] = ()

    def __call__(self, option: Option) -> list[Choice]:
        if option.kind in ("column", "columns", "terms", "predictions"):
            return self._columns(option)
        offers = [
            (_CHOICE_LABELS.get((option.name, choice), choice), self.scope.literal(choice))
            for choice in self.asked.offered(option).choices
        ]
        if option.kind in ("level", "policy") and self.treatment in self.columns:
            label = "everyone gets {}" if option.kind == "policy" else "{}"
            levels = self.columns[self.treatment].levels
            offers += [(label.format(level), self.scope.literal(level)) for level in levels]
        if is_suited := suits(option):
            offers += [(f"variable {name}", name) for name in self.scope.names(is_suited)]
        if option.kind in ("policy", "labeling", "cost"):
            offers += [(f"column {name}", word) for name, word in self._columns(option)]
        return offers

    def _columns(self, option: Option) -> list[Choice]:
        fits = _COLUMNS.get(option.name, lambda column: True)
        if isinstance(option, Flag):
            fits = _HOLDS.get(option.holds, fits)
        elif fits is _is_outcome and not self.asked.supports(Feature.CLASSES):
            fits = _is_quantity
        taken: tuple[str | None, ...] = (self.outcome, self.treatment, *self.more_outcomes)
        if option.name == "outcome":
            taken = ()
        elif option.name == "more_outcomes":
            taken = (self.outcome, self.treatment)
        elif option.name == "treatment" or option.kind == "policy":
            taken = (self.outcome,)
        elif option.name == "covariates" or option.kind == "terms":
            taken += self.predictions
        offers = [
            (name, self.scope.literal(name))
            for name, column in self.columns.items()
            if fits(column) and name not in taken
        ]
        if option.name in ("covariates", "predictions"):  # A Text may bring its own encoder.
            texts = self.scope.names(is_text)
            offers += [(name, name) for name in texts if name not in (*self.columns, *taken)]
        return offers
