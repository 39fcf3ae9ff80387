"""How an effect varies with the covariates.

Both answers come from the debiased scores, so they are right even if the regression has the effect
constant.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.curves import (
    Curves,
    check_knots,
    knots_for,
    points_within,
    scarce,
    spline,
)
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.groups import Equality, zero_test
from ppci_nb.core.imputed.glm import orthonormal_basis
from ppci_nb.data.outcomes import as_names
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.terms import INTERCEPT, parse_terms
from ppci_nb.followups.kept import KeptEffect
from ppci_nb.followups.least_squares import Linearised, least_squares
from ppci_nb.io.limits import check_size
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import in_order, loosely
from ppci_nb.ranges import require_few

# Shares of the target at each end: left out of a curve's fit, and beyond what it shows.
_UNFITTED, _UNSHOWN = 0.01, 0.05
_MAX_LEVELS = 30
_MIN_SUPPORT = 0.05
# In standard errors. A bias of this size leaves a 95% interval covering 92%.
_MAX_SHIFT = 0.5
_MISSING = "(missing)"


@dataclass(frozen=True, eq=False)
class Varying:
    estimates: Estimates
    equality: Equality
    """That the effect does not vary."""
    axis: str = ""
    """The column, if this is a curve along it or has a row for each of its levels."""
    notes: Sequence[Message] = ()
    warnings: Sequence[Message] = ()
    spreads: Sequence[float] = ()
    """Of a projection's terms, their standard deviations."""


def projection(effect: KeptEffect, columns: Any) -> Varying:
    """The terms are centred, so that the intercept is the average effect."""
    require_few("columns", columns)
    frame, scores, notes = effect.frame(), effect.scores, list[Message]()
    if (
        isinstance(columns, str)
        and any(sign in columns for sign in "(*:+")
        and not effect.header.has(columns)
    ):
        terms = parse_terms(columns, effect.header)
        if terms.offsets or terms.fixed_effects:
            raise InputError(
                "A summary of how the effect varies takes no offset and no fixed effects. Write "
                "them as terms, as in C(region).",
                code="bad-formula",
                option="columns",
            )
    else:
        names = [*map(effect.column, as_names(columns))]
        if columns is None:
            names = _plain_columns(frame, notes)
        _refuse_dates(frame[names])
        frame = _with_missing_terms(frame[list(names)], notes)
        terms = parse_terms(list(frame.columns), replace(effect, covariates=(*frame,)).header)
    regressors = replace(terms, intercept=True).fit(frame)
    check_size(len(frame), 6 * len(regressors.names), "The projection", "Use fewer columns.")
    basis, mass = regressors(frame), scores.mass * scores.among
    basis[:, :-1] -= np.average(basis[:, :-1], axis=0, weights=mass)
    # Each raises the error that names a term which those rows do not settle.
    orthonormal_basis(basis, 1.0 * (scores.weight != 0), regressors.names, "the labeled rows")
    change = orthonormal_basis(basis, mass, regressors.names, "the target")
    fitted = least_squares(scores, basis @ change, effect.has_sides)
    whole = _average(effect, notes)
    values, errors, slopes = (
        np.concatenate([getattr(fitted, name) @ change[:-1].T, getattr(whole, name)], axis=-1)
        for name in ("values", "errors", "slopes")
    )
    labels = [replace(effect.label, term=name) for name in regressors.names]
    fit = replace(scores.influence(values, errors, slopes), labels=labels)
    return Varying(
        fit.estimates,
        zero_test(_constancy(effect), fit.take(range(len(labels) - 1))),
        notes=[
            *notes,
            Message(f"The terms are centred, so the {INTERCEPT} is the average.", "reading-guide"),
        ],
        warnings=_unsupported(fitted) or scarce(fit.df, [f"for {n}" for n in regressors.names]),
        spreads=np.sqrt(np.average(basis**2, axis=0, weights=mass)).tolist(),
    )


def _average(effect: KeptEffect, notes: list[Message]) -> Linearised:
    """The fit's own estimate, unless what its regression missed has moved it."""
    ones = np.ones((len(effect.scores.mass), 1))
    average = least_squares(effect.as_fitted, ones, by_arm=False)
    if effect.scores is effect.as_fitted:
        return average
    refined = least_squares(effect.scores, ones, by_arm=False)
    if abs(average.values - refined.values) <= _MAX_SHIFT * np.linalg.norm(refined.errors):
        return average
    notes.append(
        Message(
            f"The {INTERCEPT} differs from the fit's {wording.number(average.values[0])}, as it "
            "allows for a pattern that your regression missed.",
            "reading-guide",
        )
    )
    return refined


def curve(effect: KeptEffect, column: Hashable, knots: int | None) -> Varying:
    check_knots(knots)
    if column is None:
        raise InputError(
            "A curve needs the column to run along. Name one of the covariates.",
            code="missing-option",
        )
    scores, name = effect.scores, effect.column(column)
    values = scores.frame([name])[name]
    _refuse_dates(values.to_frame())
    if values.dtype.kind not in "iuf" or values.nunique() <= 2:
        return _by_level(effect, values)
    x, mass = values.to_numpy(float), scores.mass * scores.among
    is_seen = ~np.isnan(x)
    first, low, high, last = np.quantile(
        x[is_seen],
        [_UNFITTED, _UNSHOWN, 1 - _UNSHOWN, 1 - _UNFITTED],
        weights=mass[is_seen],
        method="inverted_cdf",
    )
    if low == high:
        raise InputError(
            f"Nearly all rows have one value of {show(name)}. Use a projection on it.",
            code="too-few-values",
        )
    is_fitted = (x >= first) & (x <= last)

    def along(knots: Floats) -> Linearised:
        basis = spline(knots, np.where(is_fitted, x, first)) * is_fitted[:, None]
        return least_squares(scores, basis, effect.has_sides)

    in_target = x[is_fitted & (mass > 0)]
    placed = knots_for(in_target, scores.effective_units, knots)
    try:
        fitted = along(placed)
        found = Curves.of(
            fitted.influence(scores),
            lambda knots: along(knots).influence(scores),
            placed,
            points_within(in_target, low, high),
            [effect.label],
        )
    except np.linalg.LinAlgError:
        raise InputError(
            f"{show(name)} has too few values for that many knots. Use fewer.",
            code="too-few-values",
            option="knots",
        ) from None
    notes = [
        Message(
            f"The curve is a natural spline with {len(placed)} knots, shown over the middle 90% of "
            f"{name}.",
            "reading-guide",
        )
    ]
    if missing := int(np.sum(~is_seen)):
        notes.append(
            Message(
                f"It leaves out the {wording.count(missing, 'row')} in which {name} is missing.",
                "missing-covariate",
            )
        )
    equality = replace(found.equality, hypothesis=_constancy(effect))
    return Varying(
        found.influence.estimates,
        equality,
        str(name),
        notes,
        _unsupported(fitted) or found.warnings,
    )


def _by_level(effect: KeptEffect, values: pd.Series) -> Varying:
    scores, values = effect.scores, values.astype(object).where(values.notna(), _MISSING)
    levels = in_order(values[scores.mass * scores.among > 0].unique())
    basis = 1.0 * np.column_stack([values == level for level in levels])
    if not 2 <= len(levels) <= _MAX_LEVELS or not np.all((scores.weight != 0) @ basis):
        raise InputError(
            f"{show(values.name)} has {wording.count(len(levels), 'level')}, and this needs from 2 "
            f"to {_MAX_LEVELS}, each with labeled rows. Merge some, and fit again.",
            code="too-many-levels",
        )
    one = least_squares(scores, basis, effect.has_sides)
    names = [f"{values.name} = {loosely(one) if isinstance(one, float) else one}" for one in levels]
    fit = replace(one.influence(scores), labels=[replace(effect.label, term=n) for n in names])
    equality = zero_test(_constancy(effect), fit.linear(np.diff(np.eye(len(levels)), axis=0)))
    return Varying(
        fit.estimates,
        equality,
        str(values.name),
        warnings=_unsupported(one) or scarce(fit.df, [f"for {n}" for n in names]),
    )


def _refuse_dates(frame: pd.DataFrame) -> None:
    for name in (name for name, column in frame.items() if column.dtype.kind == "M"):
        raise InputError(
            f"{show(name)} holds dates. Make a covariate of its year or its day count.",
            code="not-numeric",
        )


def _plain_columns(frame: pd.DataFrame, notes: list[Message]) -> list[Hashable]:
    """All that can be terms: no dates, no long lists of levels, and none that the others settle."""
    kept: list[Hashable] = []
    basis = np.ones((len(frame), 1))
    for name, column in frame.items():
        is_number = column.dtype.kind in "biuf"
        if column.dtype.kind == "M" or not (is_number or column.nunique() <= _MAX_LEVELS):
            continue
        is_plain = (
            column.astype(float).to_frame()
            if is_number
            else pd.get_dummies(column, drop_first=True)
        )
        values = ((is_plain - is_plain.mean()) / is_plain.std()).to_numpy(float, na_value=0.0)
        wider = np.hstack([basis, values])
        if values.size and np.linalg.eigvalsh(wider.T @ wider / len(wider))[0] > 1e-8:
            kept, basis = [*kept, name], wider
    if others := [name for name in frame if name not in kept]:
        notes.append(
            Message(
                f"Left out, as dates, long lists of levels or repeats of others: {listed(others)}.",
                "covariate-left-out",
            )
        )
    return kept


def _unsupported(fit: Linearised) -> list[Message]:
    if fit.support >= _MIN_SUPPORT:
        return []
    return [
        Message(
            "Poor overlap: at some values of these columns, one arm has next to no labeled rows. "
            "The estimates there rest on the regression, which their intervals do not allow for.",
            "poor-overlap",
        )
    ]


def _constancy(effect: KeptEffect) -> str:
    return f"the {'mean' if effect.design.is_mean else 'effect'} does not vary"


def _with_missing_terms(frame: pd.DataFrame, notes: list[Message]) -> pd.DataFrame:
    """A term for the missing values leaves a column's slope to the rows that have it."""
    filled: dict[Hashable, Any] = {}
    flags: dict[bytes, Hashable] = {}
    for name, column in frame.items():
        filled[name], missing = column, column.isna().to_numpy()
        if missing.any() and column.dtype.kind != "f":
            filled[name] = column.astype(object).where(~missing, _MISSING)
        elif missing.any():
            filled[name] = column.fillna(column.mean())
            filled[flags.setdefault(missing.tobytes(), f"{name} is missing")] = 1.0 * missing
    if flags:
        notes.append(
            Message(
                "Rows with a missing value in a column get a term of their own.",
                "missing-covariate",
            )
        )
    return pd.DataFrame(filled)
