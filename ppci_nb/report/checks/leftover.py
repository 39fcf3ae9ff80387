"""The bias from a curve that the regression missed and that the weights leave out of balance.

The estimate's bias is mean α δ − L(δ), where δ is what the regression misses. Here δ is a quadratic
fitted to the held-out residuals. Chance imbalance makes that quantity vary by at most about a
standard error, since it is part of the estimate's own noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Integers, Points
from ppci_nb.estimands.contrast import Contrast
from ppci_nb.features.bases import DOSE, Basis, Columns, Monomials, numeric_inputs
from ppci_nb.features.fitted import Fitted
from ppci_nb.features.smooth import Capped
from ppci_nb.inference.findings import Findings, Replicate
from ppci_nb.inference.heldout import HeldOut, Side
from ppci_nb.report import wording
from ppci_nb.report.checks.common import arm_of, filled, some_of
from ppci_nb.report.topic import Record, Records, Section, Topic, verdict

_NOTEWORTHY, _MOST_BIAS = 1.5, 2.5
_MOST_ROWS, _MOST_CURVED, _MOST_INTERACTING = 4_000, 25, 7
_LIMIT, _RIDGE_ROWS = 3.5, 10.0
_REMEDY = "Use a more flexible regression= or riesz=, such as the defaults."


@dataclass(eq=False)
class _Quadratic(Fitted):
    """One for each arm."""

    basis: Basis
    coefficients: Floats

    def __call__(self, points: Points) -> Floats:
        return self._own(self.basis(points), points)

    def slope(self, points: Points) -> Floats:
        return self._own(self.basis.slope(points), points)

    def _own(self, features: Floats, points: Points) -> Floats:
        arm = points.d.astype(int) if len(self.coefficients) > 1 else 0
        return (features @ self.coefficients.T)[np.arange(len(points)), arm]


def distil(findings: Findings) -> Record | None:
    replicate, se = findings.replicates[0], findings.estimates.se[0]
    held, layout = replicate.held, findings.design.study.layout
    # The default regression has searched for these shapes, and its variance allows for the rest.
    if held.has_carryover or held.design.has_surrogates or not numeric_inputs(layout) or se == 0:
        return None
    rows, share, contrast = _some(held, held.labeled)
    residual = (held.labeled.sample.y - replicate.fitted)[rows]
    error = _fit(held, _quadratics(layout), contrast.points, share, residual)
    bias = float(share @ (replicate.alpha[rows] * error(contrast.points)))
    for side, kappa in held.sides:
        bias -= kappa * _functional(replicate, side, error)
    # A sample of a large table shows imbalance no more finely than a table of that size would.
    size = abs(bias) / (se * np.sqrt(len(held.labeled.sample) / len(rows)))
    doubt = (
        "The regression misses a curve in the outcome that the weights do not balance either, "
        f"which biases the estimate by about {wording.number(bias)}. {_REMEDY}"
    )
    return {"bias": bias, "size": size, "doubts": [doubt] if size > _MOST_BIAS else []}


def _some(held: HeldOut, side: Side) -> tuple[Integers, Floats, Contrast]:
    """A bounded sample of the rows that have weight, with their shares and their contrast."""
    weighted = np.flatnonzero(side.share > 0)
    rows = weighted[some_of(len(weighted), _MOST_ROWS)]
    contrast = side.sample.contrast.take(rows).with_covariates(lambda z: filled(held, z))
    return rows, side.share[rows] / side.share[rows].sum(), contrast


def _quadratics(layout: Layout) -> Basis:
    chosen = numeric_inputs(layout)[:_MOST_CURVED]
    places = range(len(chosen))
    pairs = list(combinations(places, 2))
    if len(chosen) > _MOST_INTERACTING:
        pairs = [pair for pair in pairs if chosen[pair[0]] == DOSE]
    factors = [(), *((place,) for place in places), *((place, place) for place in places), *pairs]
    return Monomials(Capped(Columns(chosen), _LIMIT), factors)


def _fit(held: HeldOut, basis: Basis, points: Points, share: Floats, values: Floats) -> _Quadratic:
    root = np.sqrt(share * len(share))
    features, arm = basis(points) * root[:, None], arm_of(held.design, points.d)
    coefficients = []
    for number in range(held.design.study.layout.arms):
        own = features[arm == number]
        gram = own.T @ own + _RIDGE_ROWS * np.eye(own.shape[1])
        coefficients.append(np.linalg.solve(gram, (values * root)[arm == number] @ own))
    return _Quadratic(basis, np.array(coefficients))


def _functional(replicate: Replicate, side: Side, function: Fitted) -> float:
    """The headline's mean of m(x, function) over one side."""
    _, share, contrast = _some(replicate.held, side)
    return sum(
        replicate.headline[term.component] * ((share * term.coefficient) @ term.values(function))
        for term in contrast.terms
    )


def section(records: Records) -> Section:
    record = records["leftover"]
    noteworthy = record["size"] > _NOTEWORTHY
    finding = (
        "Curves that both the regression and the weights miss move the estimate by about "
        f"{wording.number(record['bias'])}"
    )
    explanation = (
        "Either model can make up for the other. This looks for squares and products of the "
        "numeric columns that predict the held-out residuals and are also out of balance."
    )
    return Section(
        "Missed curves",
        finding + ("." if noteworthy else ", which chance would explain."),
        verdict(record, noteworthy),
        _REMEDY if noteworthy else "",
        [explanation],
    )


TOPIC = Topic(
    "leftover",
    distil,
    section,
    diagnostics={"leftover_bias": lambda records: records["leftover"]["bias"]},
)
