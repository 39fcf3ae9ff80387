"""What the default regression is a sum of.

    η(d, z) = Σ over terms of  modifier(d) × the product of its factors(d, z) · β

The coefficients β of a term share one prior variance. Points here have passed through `Inputs`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy.special import expit, logit

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.learners.features.bases import Basis, Columns, Constant, Product
from ppci_nb.learners.features.inputs import Levels
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import outcome_scale

SHARED = 0
"""The modifier that is one in every row."""
REMAINDER = "remainder"
"""The kind of the one term that is added, last, to a finished fit."""


@dataclass(frozen=True)
class Term:
    factors: tuple[Basis, ...] = ()
    """At most one of them has several columns."""
    modifier: int = SHARED
    levels: Levels | None = None
    """If given, the one column that the factors make has a coefficient for each level."""
    kind: str = field(default="", compare=False)
    columns: tuple[int, ...] = field(default=(), compare=False)
    """The inputs that it singles out, one for each factor; a family has none."""

    @classmethod
    def line(cls, column: int) -> Term:
        return cls((Columns((column,)),), kind="line", columns=(column,))

    @property
    def is_sparse(self) -> bool:
        """Whether it was picked singly, and is no dense family."""
        return self.kind not in ("lines", "squares", "pairs", "levels")

    @cached_property
    def basis(self) -> Basis:
        return reduce(Product, self.factors) if self.factors else Constant()

    def keeping(self, places: tuple[int, ...]) -> Term:
        """With only these of its factors."""
        factors, columns = (
            tuple(field_values[k] for k in places) for field_values in (self.factors, self.columns)
        )
        return replace(self, factors=factors, columns=columns)  # type: ignore[arg-type]

    def without(self, place: int) -> Term:
        return self.keeping(tuple(k for k in range(len(self.factors)) if k != place))


def modifiers(layout: Layout, d: Floats) -> Floats:
    """(modifiers, rows): one, and then each arm's indicator or the dose."""
    if layout.continuous:
        return np.vstack([np.ones(len(d)), d])
    if layout.arms == 1:
        return np.ones((1, len(d)))
    return np.vstack([np.ones(len(d)), d == np.arange(layout.arms)[:, None]])


# Between the linear predictor η and the outcome, which is origin + unit × mean(η).
#
# Both links are canonical: mean, rate and bend are the cumulant's first three derivatives.

_MAX_LOGIT = 12.0


@dataclass(frozen=True)
class Link:
    """A change of units."""

    origin: float
    unit: float
    name = "linear"

    @staticmethod
    def of(training: Training) -> Link:
        if training.bounds is not None:
            return Logit(training.bounds[0], training.bounds[1] - training.bounds[0])
        return Link(*outcome_scale(training.labeled.y, training.labeled.weight))

    def inverse(self, mean: float) -> float:
        return mean

    def cumulant(self, eta: Floats) -> Floats:
        return eta**2 / 2

    def mean(self, eta: Floats) -> Floats:
        return eta

    def rate(self, eta: Floats) -> Floats:
        return np.ones(len(eta))

    def bend(self, eta: Floats) -> Floats:
        return np.zeros(len(eta))


class Logit(Link):
    name = "logistic"

    def inverse(self, mean: float) -> float:
        return float(logit(np.clip(mean, 1e-4, 1 - 1e-4)))

    def cumulant(self, eta: Floats) -> Floats:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))

    def mean(self, eta: Floats) -> Floats:
        return expit(np.clip(eta, -_MAX_LOGIT, _MAX_LOGIT))

    def rate(self, eta: Floats) -> Floats:
        return (mean := self.mean(eta)) * (1 - mean)

    def bend(self, eta: Floats) -> Floats:
        return self.rate(eta) * (1 - 2 * self.mean(eta))
