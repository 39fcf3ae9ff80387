"""The answer of `Result.combine` and `Result.difference`: a function of the table's estimates."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.carried import Carried
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record, Section
from ppci_nb.errors import InputError, Message
from ppci_nb.report.followup import FollowUp, checked
from ppci_nb.report.paper.entries import Entry, Model
from ppci_nb.report.paper.estimates import background, of_entries
from ppci_nb.report.paper.exhibit import Exhibit, one_line
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.tabulated import Tabulated
from ppci_nb.report.rows import Rows
from ppci_nb.report.table import covariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Function = Callable[[Floats], Any]

_STEP = 1e-4
_ROUNDING = 1e-6
_TRIALS, _MAX_TRIED, _MAX_CLIMBED = 2_000, 600, 30
# Of its width: how far a symmetric interval's end may be from one that allows for a ratio's skew.
_MAX_SKEW = 0.1
_BENT = Message(
    "The function is far from linear over the values that the estimates could take, as a ratio is "
    "when its denominator may be near zero, so this interval cannot be relied on. Combine on "
    "another scale, such as the log of a ratio or a difference.",
    "nonlinear-function",
)
_SKEWED_RATIO = Message(
    "The function is linear in a ratio whose error is skewed, so this symmetric interval cannot be "
    "relied on. Combine the logs of the ratios instead, or divide one by another.",
    "unstable-ratio",
)
_UNSURE_RATIO = Message(
    "The function uses a ratio of which a part may be zero, so this interval cannot be relied on. "
    "Combine the means behind that ratio instead.",
    "unstable-ratio",
)
_OPEN_ENDED = Message(
    "The function uses a quantile whose interval has no end on one side, so this interval cannot "
    "be relied on. Label more rows, or choose a level nearer the middle.",
    "unbounded-interval",
)
_AT_AN_ATOM = Message(
    "The function uses a quantile at which many outcomes are tied, and whose error is far from "
    "normal, so this interval cannot be relied on. Work from the table's simultaneous intervals.",
    "tied-quantile",
)


@dataclass(frozen=True, repr=False)
class Combination(FollowUp, Tabulated):
    """A function of a result's estimates. Made by `Result.combine` and `Result.difference`.

    Attributes:
        estimate, se, ci, p_value: the answer; `ci` is at `level`, and `p_value` tests `null`.
        name: its label. That of a difference says which rows were taken.
        table: one row, with the columns of a result's table.
        warnings: why this function's interval may fail. It is shown with the result's too.
    """

    estimate: float
    se: float
    ci: tuple[float, float]
    level: float
    warnings: list[Message]
    p_value: float
    null: float
    name: str
    _facts: Facts = field(compare=False)
    _rows: tuple[int, ...]
    """Those of the result's table that it uses."""
    _has_draws: bool
    _is_difference: bool = False

    @property
    def table(self) -> pd.DataFrame:
        (low, high), used = self.ci, self._facts.rows.iloc[list(self._rows)]
        row = {
            "outcome": _in_common(used["outcome"]),
            "group": _in_common(used["group"]),
            "term": self.name,
            "at": used["at"].iloc[0] if used["at"].nunique(dropna=False) == 1 else np.nan,
            "estimate": self.estimate,
            "se": self.se,
            "low": low,
            "high": high,
            "p_value": self.p_value,
            "simultaneous_low": low,
            "simultaneous_high": high,
            "p_adjusted": self.p_value,
        }
        return pd.DataFrame([row])

    def summary(self) -> pd.DataFrame:
        """One row with the estimate, its standard error, its interval and its p-value."""
        return self.table[["estimate", "se", "low", "high", "p_value"]].set_axis([self.name])

    @property
    def _is_of_lifts(self) -> bool:
        used = self._facts.rows.iloc[list(self._rows)]
        return self._is_difference and bool(used["is_lift"].all())

    @property
    def _model(self) -> Model:
        facts, row = self._facts, next(self.table.itertuples())
        kind = "Difference" if self._is_difference else "Combination"
        is_of_effects = facts.rows["is_leading"].iloc[list(self._rows)].all()
        entry = Entry.of(row, self.name, outcome=str(row.outcome), is_lift=self._is_of_lifts)
        return Model(
            facts,
            [entry],
            title=f"{facts.title}: a {kind.lower()} of its estimates",
            estimand=kind,
            short_subject=kind,
            unit=facts.prose.unit if self._is_difference and is_of_effects else "",
            level=self.level,
            interval=facts.interval if self._has_draws else "confidence interval",
            has_draws=self._has_draws,
            warnings=[*self.warnings, *facts.warnings],
            function=kind.lower() if self._is_difference else self.name,
            null=self.null,
        )

    def _fields(self) -> dict[str, Any]:
        names = ("name", "estimate", "se", "ci", "p_value", "null", "level", "warnings")
        return {name: getattr(self, name) for name in names} | {
            "result_warnings": self._facts.warnings,
            "rows": self._rows,
            "table": self.table.astype({"outcome": str, "group": str}).to_dict("records"),
        }

    def _figure(self) -> Figure:
        from ppci_nb.report.comparison_plot import draw

        return draw({self.name: self._model})

    def _exhibit(self, digits: int | None) -> Exhibit:
        model = self._model
        notes = [f"p tests a value of {self.null:g}.", *self._units(), *background(self._facts)]
        return of_entries(model, [("", model.entries)], notes, digits, together=False)

    def _section(self) -> Section:
        model, written = self._model, wording.Notation(self._is_of_lifts)
        finding = (
            f"{written.number(self.estimate, self.se)}, {wording.level(self.level)} "
            f"{model.interval} {written.interval(*self.ci, self.se)}, "
            f"standard error {written.size(self.se)}, "
            f"{wording.p_value(self.p_value)} against {self.null:g}."
        )
        how = "at each posterior draw" if self._has_draws else "with their covariance"
        source = f"{self._facts.title}. From {wording.table_rows(self._rows)}, {how}."
        return Section(
            self.name,
            " ".join([finding, *(f"Warning: {warning}" for warning in model.warnings)]),
            explanation=[" ".join([source, *self._units()])],
        )

    def _units(self) -> list[str]:
        return ["A difference of two lifts is in percentage points."] if self._is_of_lifts else []


def _in_common(names: pd.Series) -> Any:
    distinct = list(dict.fromkeys(names))
    return distinct[0] if len(distinct) == 1 else wording.some_of([*map(str, distinct)], 3)


def combine(facts: Facts, function: Function, level: float, null: Any, name: Any) -> Combination:
    if not callable(function):
        raise InputError(
            "combine takes a function of the estimates, such as lambda t: t[1] / t[2].",
            code="bad-option",
            option="f",
        )
    if name is not None and not (isinstance(name, str) and one_line(name)):
        raise InputError(
            f"name= must be some text, not {name!r}.", code="bad-option", option="name"
        )
    null = checked("null", null, "a number", math.isfinite)
    columns = facts.records["table"]["columns"]
    _one_number(function, columns["estimate"])  # Its errors are the user's to see.
    gradient = _gradient(function, columns["estimate"], np.nan_to_num(columns["se"]))
    return _delta_method(facts, function, gradient, level, null, one_line(name or "Combination"))


def difference(facts: Facts, a: Any, b: Any, level: float) -> Combination:
    rows = Rows(facts.records)
    first, second = rows.pair(a, b)
    if first == second:
        raise InputError(
            f"{a!r} and {b!r} are both row {first} of result.table. Give two different rows.",
            code="bad-option",
            option="b",
        )
    gradient = np.zeros(len(rows))
    gradient[[first, second]] = 1, -1
    gradient[~(facts.records["table"]["columns"]["se"] > 0)] = 0
    name = rows.difference_name(first, second)
    found = _delta_method(facts, lambda t: t[first] - t[second], gradient, level, 0.0, name)
    return replace(found, _rows=(first, second), _is_difference=True)


def _delta_method(
    facts: Facts, function: Function, gradient: Floats, level: float, null: float, name: str
) -> Combination:
    """f(θ) has the variance ∇fᵀ Σ ∇f. A curved f carries its interval, or a posterior's draws."""
    record = facts.records["table"]
    values, errors = record["columns"]["estimate"], np.nan_to_num(record["columns"]["se"])
    estimate, used = _one_number(function, values), np.flatnonzero(gradient)
    moved = np.flatnonzero(errors) if len(values) <= _MAX_TRIED else used
    variance = gradient[used] @ covariance(record, used.tolist()) @ gradient[used]
    _refuse_unkept_covariances(facts, used)
    if not np.isfinite([estimate, *gradient]).all():
        raise InputError(
            "The function is not finite at the estimates, or right beside them.", code="not-finite"
        )
    if np.isnan(variance):
        raise InputError(
            "This result was saved in format version 1, which has no covariance between its rows. "
            "Run ppci.estimate again.",
            code="not-saved",
        )
    # Errors that cancel leave only rounding, of the size of the terms that cancelled.
    rounding = _ROUNDING * np.abs(gradient) @ errors
    se = float(np.sqrt(variance)) if variance > rounding**2 else 0.0
    df, draws = record["df"][used].min(initial=np.inf), _draws(facts, function)
    critical, whole = float(critical_value(level, df)), _root(record, moved)
    per_se = 1 / se if se else 0.0
    direction = whole @ gradient @ whole * per_se
    noise = 10 * rounding + 1e-12 * abs(estimate)
    root = _root(record, used if len(used) <= _MAX_CLIMBED else used[:0])
    plain = Carried(partial(_at_each, function), values, direction, root, noise)
    scaled = replace(plain, floor=record["floor"], is_share=_are_shares(record))
    is_curved = not plain.is_straight(critical, se)
    # Where it turns back there is no better interval than the tangent's, and a warning.
    turns_back = is_curved and not np.isfinite(scaled.interval(critical)).all()
    one = Estimates(
        [Label(None, None, None, name)],
        values=np.array([estimate]),
        covariance=np.array([[se**2]]),
        df=np.array([df]),
        null=np.array([null]),
        floor=np.array([np.nan]),
        draws=draws if se else None,
        inverted={0: scaled} if is_curved and not turns_back and draws is None else {},
    )
    low, high = one.intervals(level)[0].tolist()
    p_value = 1.0 if not se and abs(estimate - null) <= rounding else float(one.p_values[0])
    rows = [
        row
        for row in range(len(values))
        if gradient[row] or (not errors[row] and _uses(function, values, row))
    ]
    warning = _about_the_rows(record, rows)
    if warning is None:
        trials = np.random.default_rng(0).standard_normal((_TRIALS, len(whole))) @ whole
        path = scaled if is_curved else plain
        if turns_back or not path.accounts_for(trials, trials @ gradient * per_se, critical):
            warning = _BENT
        elif se and not is_curved and draws is None and np.isfinite(record["floor"][used]).any():
            skew = np.abs(scaled.along(np.array([-critical, critical])) - [low, high]).max()
            warning = _SKEWED_RATIO if skew > _MAX_SKEW * (high - low) else None
    return Combination(
        estimate,
        se,
        (low, high),
        level,
        warnings=[] if warning is None else [warning],
        p_value=p_value,
        null=null,
        name=name,
        _facts=facts,
        _rows=tuple(rows or [0]),
        _has_draws=draws is not None,
    )


def _refuse_unkept_covariances(facts: Facts, used: Integers) -> None:
    groups = facts.rows["group"].iloc[used].astype(str)
    if (
        not facts.records.get("small_groups", {}).get("has_covariances", True)
        and groups.nunique() > 1
    ):
        raise InputError(
            "These groups share clusters, and are too many for their covariances to be kept. Fit "
            "again on the rows of the groups that you compare.",
            code="not-saved",
        )


def _draws(facts: Facts, function: Function) -> Floats | None:
    """(draws, 1), if there is a posterior and the function is defined all over it."""
    if (table := facts.records.get("posterior", {}).get("table")) is None:
        return None
    drawn = _at_each(function, table.reshape(-1, table.shape[-1]))
    return drawn[:, None] if np.isfinite(drawn).all() else None


def _about_the_rows(record: Record, rows: list[int]) -> Message | None:
    """Some rows' errors are far from normal, which the delta method takes them to be."""
    for unusual, warning in (
        ([ratio["row"] for ratio in record["fieller"]], _UNSURE_RATIO),
        (record["at_atoms"], _AT_AN_ATOM),
        (record["open_ended"], _OPEN_ENDED),
    ):
        if set(unusual) & set(rows):
            return warning
    return None


def _are_shares(record: Record) -> Mask:
    """Older files have no limits, and small groups repeat those of the rows for everyone."""
    limits = record.get("limits", np.zeros((1, 2)))
    return np.resize((limits == (0, 1)).all(axis=1), len(record["term"]))


def _one_number(function: Function, values: Floats) -> float:
    with np.errstate(all="ignore"):
        answer = function(values.copy())
    number = np.asarray(answer).item() if np.size(answer) == 1 else None
    if not isinstance(number, Real):
        raise InputError(
            f"The function must give one number, and gave {wording.shortened(repr(answer))}.",
            code="bad-option",
            option="f",
        )
    return float(number)


def _at_each(function: Function, points: Floats) -> Floats:
    """NaN where the function is undefined."""
    values = np.full(len(points), np.nan)
    for place, point in enumerate(points):
        with suppress(ArithmeticError, ValueError):
            values[place] = _one_number(function, point)
    return values


def _uses(function: Function, values: Floats, row: int) -> bool:
    """Even where the row's standard error is zero, and so its gradient was not taken."""
    moved = values.copy()
    moved[row] += _STEP * (abs(values[row]) or 1.0)
    return bool(np.diff(_at_each(function, np.array([values, moved]))).item() != 0)


def _gradient(function: Function, values: Floats, errors: Floats) -> Floats:
    """By central differences, over a small part of each standard error."""
    gradient = np.zeros(len(values))
    for row in np.flatnonzero(errors):
        points = np.tile(values, (2, 1))
        points[:, row] += max(_STEP * errors[row], 1e-8 * abs(values[row])) * np.array([-1, 1])
        gradient[row] = (np.diff(_at_each(function, points)) / np.diff(points[:, row])).item()
    return gradient


def _root(record: Record, rows: Integers) -> Floats:
    """(K, P): of the covariance of these rows, which have standard errors; zero in the others."""
    errors = record["columns"]["se"][rows]
    correlation = np.nan_to_num(covariance(record, rows.tolist())) / np.outer(errors, errors)
    spread, axes = np.linalg.eigh(correlation)
    is_kept = spread > _ROUNDING**2
    root = np.zeros((is_kept.sum(), len(record["term"])))
    root[:, rows] = (axes[:, is_kept] * np.sqrt(spread[is_kept])).T * errors
    return root
