"""Average marginal effects and predicted means.

Each is the target's mean of h(row, β) = Σ_k c_k g(η at the row with some columns set). The engine
debiases that mean at β̂, and the error of β̂ adds E[∂h/∂β] (β̂ − β).

Absorbed fixed effects are never estimated well, and need not be: a row's own outcome stands for
them. With Δ the change in η, the mean at an altered row is y + Δ, or for a Poisson model y exp(Δ).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.estimates import Label
from ppci_nb.core.imputed.moments import model_of_functions
from ppci_nb.core.imputed.scopes import Model
from ppci_nb.core.influence import Influence
from ppci_nb.data.kinds import Category, spell_out
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.records import Response
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.coefficients.regression import Regression
from ppci_nb.estimands.terms import cells
from ppci_nb.estimands.terms.expressions import place_of
from ppci_nb.estimands.terms.factors import Amount, Indicators, Versus
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.io.spelling import as_number
from ppci_nb.ranges import LARGEST

_STEP = 1e-5
_MAX_POINTS = 200
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)

Altered = list[tuple[Floats | float, pd.DataFrame]]
"""Each c, with the rows at which it takes the mean."""


@dataclass(frozen=True, eq=False)
class _Margin:
    name: str
    alter: Callable[[pd.DataFrame], Altered]


def margins_of(engine: Engine, regression: Regression, at: Any) -> tuple[Influence, list[Message]]:
    """By class, by group and by margin; and notes."""
    imputations, model, coefficients = (
        regression.imputations,
        regression.model,
        regression.influence,
    )
    if model.fixed_effects and model.family.name == "logistic":
        raise InputError(
            "Logistic margins depend on each level's own effect, which absorbing does not "
            "estimate. Write the fixed effects as terms, as in C(author), or use family='linear'.",
            code="unsupported",
        )
    study, columns = imputations.design.study, _Columns(regression)
    margins = columns.effects() if at is None else columns.predictions(at)
    responses, groups = [response for _, response in imputations.responses], (None, *study.groups)
    # (scopes, responses, terms): each coefficient's row, or −1 in a reference class.
    rows = {
        (label.group, label.label, label.term): row for row, label in enumerate(coefficients.labels)
    }
    places = np.array(
        [
            [[rows.get((g, r.label, term), -1) for term in model.names] for r in responses]
            for g in groups
        ]
    )
    beta = np.append(coefficients.values, 0.0)[places]
    values = _Values(model, margins, responses, beta, study.roles.by, study.groups)
    functions = {
        f"{number} {by_group}": partial(values, number, by_group)
        for number in range(len(margins))
        for by_group in (False, True)[: len(groups)]
    }
    means = engine.regress(model_of_functions(functions))
    of_means = {
        (label.label, label.term, label.group): row for row, label in enumerate(means.labels)
    }

    frame, weight = imputations.with_any_labels(study.labeled), imputations.weight(0)
    ((variable, _), *_), count = imputations.responses, len(coefficients.values)
    y = np.column_stack(
        [variable.expected(imputations.labeled_outcomes[variable.column], r) for r in responses]
    )
    labels, matrix = [], []
    for (place, response), (scope, group) in product(enumerate(responses), enumerate(groups)):
        share = weight * (scope == 0 or study.labeled.group == scope - 1)
        for number, margin in enumerate(margins):
            row = np.zeros(count + len(means.values) + 1)
            row[places[scope]] = values.gradient(
                margin, frame, y, share / share.sum(), scope, place
            )
            row[count + of_means[response.label, f"{number} {scope > 0}", group]] = 1.0
            matrix.append(row[:-1])
            labels.append(Label(response.column, response.label, group, margin.name))
    jacobian, fitted = np.array(matrix), np.append(coefficients.values, 0 * means.values)
    both = Influence.stack([coefficients, means])
    influence = both.transformed(
        labels, lambda theta: (theta - fitted) @ jacobian.T, lambda _: jacobian
    )
    return influence, [] if at is not None else list(columns.notes())


@dataclass(eq=False)
class _Values:
    """h = constant + y × slope, for any rows."""

    model: Model
    margins: Sequence[_Margin]
    responses: Sequence[Response]
    beta: Floats
    """(scopes, responses, terms)."""
    by: Hashable | None
    groups: Sequence[Hashable]
    _last: tuple[Any, ...] = field(default=(None,), repr=False)

    def __call__(
        self, number: int, by_group: bool, frame: pd.DataFrame, y: Floats, response: Response
    ) -> Floats:
        last = self._last  # Each response and each of its values asks about the same rows.
        if last[0] is not frame:
            last = self._last = frame, {}
        if (number, by_group) not in last[1]:
            scope = np.zeros(len(frame), np.int64)
            if by_group:
                scope = 1 + Category(tuple(self.groups)).codes(frame[self.by])
            last[1][number, by_group] = self._parts(self.margins[number], frame, scope)
        constant, slope = last[1][number, by_group][..., self.responses.index(response)]
        return constant + y * slope

    def gradient(
        self, margin: _Margin, frame: pd.DataFrame, y: Floats, share: Floats, scope: int, place: int
    ) -> Floats:
        """(responses, terms): the mean of ∂h/∂β for one response, over rows with these shares."""
        scopes, family = np.full(len(frame), scope), self.model.family
        observed, as_it_is = self._eta(frame, scopes)
        total, own = np.zeros(self.beta.shape[1:]), np.eye(len(self.responses))[place]
        for coefficient, altered in margin.alter(frame):
            b, eta = self._eta(altered, scopes)
            if family.name == "multinomial":
                mean = softmax(eta, axis=1)
                rate = mean[:, [place]] * (own - mean)
            elif self.model.fixed_effects:
                b, rate = b - observed, own * family.slope(eta - as_it_is)
                rate = rate * (y if family.name == "poisson" else 1.0)
            else:
                rate = own * family.slope(eta)
            total += (rate.T * (share * coefficient)) @ b
        return total

    def _parts(self, margin: _Margin, frame: pd.DataFrame, scope: Integers) -> Floats:
        """(2, rows, responses): the constant and the slope."""
        family, parts = self.model.family, np.zeros((2, len(frame), len(self.responses)))
        as_it_is = self._eta(frame, scope)[1] if self.model.fixed_effects else 0.0
        for coefficient, altered in margin.alter(frame):
            eta, times = self._eta(altered, scope)[1] - as_it_is, np.reshape(coefficient, (-1, 1))
            mean = softmax(eta, axis=1) if family.name == "multinomial" else family.mean(eta)
            is_a_factor = bool(self.model.fixed_effects) and family.name == "poisson"
            parts[int(is_a_factor)] += times * mean
            if self.model.fixed_effects and not is_a_factor:
                parts[1] += times
        return parts

    def _eta(self, frame: pd.DataFrame, scope: Integers) -> tuple[Floats, Floats]:
        """The regressors, and (rows, responses) linear predictors."""
        b, eta = self.model.regressors(frame), np.empty((len(frame), len(self.responses)))
        for number in np.unique(scope):
            eta[scope == number] = b[scope == number] @ self.beta[number].T
        return b, eta if self.model.offset is None else eta + self.model.offset(frame)[:, None]


class _Columns:
    """Those of a regression's terms, as amounts or as levels."""

    def __init__(self, regression: Regression) -> None:
        imputations, terms = regression.imputations, regression.terms
        self._frame = frame = imputations.with_any_labels(imputations.design.study.labeled)
        self._settable, self._by = terms.columns, imputations.design.study.roles.by
        self._varied = replace(terms, offsets=()).columns
        self._levels: dict[Hashable, list[Any]] = {}
        """The reference first."""
        self._stepped: set[Hashable] = set()
        for name in terms.columns:
            if frame[name].dtype.kind == "b" or not cells.holds_numbers(frame[name]):
                self._levels[name] = cells.levels_of(frame[name])
        players = set[Hashable]()
        for factor in regression.regressors.factors:
            if isinstance(factor, Versus):
                players.update(factor.columns)
            elif isinstance(factor, Indicators) and isinstance(factor.source, Amount):
                self._stepped.update(factor.columns)
            elif isinstance(factor, Indicators) and factor.source in terms.columns:
                others = (level for level in factor.levels if level != factor.reference)
                self._levels[factor.source] = [factor.reference, *others]
        self._stepped = self._stepped - {*self._levels} | players

    def effects(self) -> list[_Margin]:
        """A slope for an amount, and for each level the change from the reference."""
        margins = []
        for name in (name for name in self._varied if name not in self._stepped):
            if name not in self._levels:
                spread = float(cells.read_numbers(self._frame[name]).std())
                margins.append(_Margin(str(name), partial(_nudged, name, spread)))
                continue
            reference, *others = self._levels[name]
            for level in others:
                term = str(name) if level is True else f"{name}[{cells.level_name(level)}]"
                margins.append(_Margin(term, partial(_changed, name, reference, level)))
        if not margins:
            raise InputError(
                "No column of this regression has a marginal effect. Give at= some values.",
                code="unsupported",
            )
        return margins

    def notes(self) -> Iterator[Message]:
        if stepped := [name for name in self._varied if name in self._stepped]:
            yield Message(
                f"There is no marginal effect for {listed(stepped)}, which has no slope in this "
                "formula. Compare predicted means, with at=.",
                "reading-guide",
            )

    def predictions(self, at: Any) -> list[_Margin]:
        """At every combination of the values."""
        header, grid = Header(self._settable, Origin("the regression's terms")), {}
        given = at if isinstance(at, Mapping) else dict.fromkeys(as_names(at))
        for key, values in given.items():
            name = header.require(key, "in at=", option="at")
            grid[name] = (
                self._values(name, as_names(values)) if values is not None else self._typical(name)
            )
        if not grid or not 0 < math.prod(map(len, grid.values())) <= _MAX_POINTS:
            raise InputError(
                f"at= takes from 1 to {_MAX_POINTS} combinations of values, as in "
                "at={'age': [30, 50], 'region': 'north'}.",
                code="bad-option",
                option="at",
            )
        points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        return [
            _Margin(
                ", ".join(f"{name} = {cells.level_name(value)}" for name, value in point.items()),
                partial(_set, point),
            )
            for point in points
        ]

    def _typical(self, name: Hashable) -> list[Any]:
        if name in self._levels:
            return self._levels[name]
        quantiles = np.quantile(cells.read_numbers(self._frame[name]), _QUANTILES, method="nearest")
        return [*dict.fromkeys(float(f"{value:.4g}") for value in quantiles)]

    def _values(self, name: Hashable, given: Sequence[Any]) -> list[Any]:
        if (levels := self._levels.get(name)) is not None:
            return [*dict.fromkeys(levels[place_of(value, levels, show(name))] for value in given)]
        numbers = [as_number(value) for value in given]
        if not all(number is not None and abs(number) <= LARGEST for number in numbers):
            raise InputError(
                f"at= needs finite numbers for {show(name)}, not {listed(given)}.",
                code="bad-option",
                option="at",
            )
        return [*dict.fromkeys(numbers)]


def _with(frame: pd.DataFrame, values: Mapping[Hashable, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, value in values.items():
        frame[name] = (
            value if np.ndim(value) else spell_out([value], np.zeros(len(frame), np.int64))
        )
    return frame


def _set(values: Mapping[Hashable, Any], frame: pd.DataFrame) -> Altered:
    return [(1.0, _with(frame, values))]


def _changed(name: Hashable, reference: Any, level: Any, frame: pd.DataFrame) -> Altered:
    return [(1.0, _with(frame, {name: level})), (-1.0, _with(frame, {name: reference}))]


def _nudged(name: Hashable, spread: float, frame: pd.DataFrame) -> Altered:
    """A central difference, whose step never crosses zero, where a log would fail."""
    x = cells.read_numbers(frame[name])
    step = np.minimum(_STEP * spread, np.where(x == 0, np.inf, np.abs(x) * 1e-3))
    step = np.maximum(step, 1e-10 * spread) if (x < 0).any() else step
    higher, lower = x + step, x - step
    rate = 1 / (higher - lower)
    return [(rate, _with(frame, {name: higher})), (-rate, _with(frame, {name: lower}))]
