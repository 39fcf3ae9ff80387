"""The widths to expect, before anyone labels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.tails import critical_value
from ppci_nb.errors import InputError
from ppci_nb.followups.choosing.allocation import Allocation
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.predictive import UNKNOWN_SD
from ppci_nb.followups.choosing.variances import Variances
from ppci_nb.io.origin import listed

_COIN_SD = 0.5
_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class Forecast:
    """Widths have an entry for each of the variances' estimates."""

    variances: Variances
    allocation: Allocation
    factor: float
    """From the variances' standard errors to widths."""
    is_absolute: bool
    """If not, only the widths' ratios mean anything."""
    basis: str
    """What the widths rest on, as a sentence."""

    @classmethod
    def of(
        cls, pool: Pool, variances: Variances, allocation: Allocation, sd: float | None
    ) -> Forecast:
        scale, basis = _scale(pool, variances, sd)
        factor = 2 * float(critical_value(pool.call.options["level"], np.inf)) * (scale or 1.0)
        return cls(variances, allocation, factor, scale is not None, basis)

    def widths(self, rate: float) -> Floats:
        return self._at(self.allocation.total(rate))

    def cost(self, rate: float) -> float:
        return float(self.allocation.cost @ self.allocation.in_wave(rate))

    def uniform_widths(self, cost: float) -> Floats:
        """If this wave gave every unit the same probability."""
        probability, earlier = cost / (self.allocation.cost.sum() or 1.0), self.allocation.earlier
        return self._at(earlier + (1 - earlier) * min(probability, 1.0))

    def uniform_cost(self, rate: float) -> float:
        """Of a uniform wave that gives the first estimate the same width."""
        wanted, everything = self.widths(rate)[0], float(self.allocation.cost.sum())
        if not self.uniform_widths(everything)[0] < wanted < self.uniform_widths(0.0)[0]:
            return self.cost(rate)
        return float(brentq(lambda cost: self.uniform_widths(cost)[0] - wanted, 0.0, everything))

    def rate_for_width(self, width: float) -> float:
        if not self.is_absolute:
            raise InputError(
                f"width= needs the size of the noise. {self.basis}",
                code="missing-option",
                option="sd",
            )
        least = self._at(np.ones(len(self.allocation.cost)))[0]
        if width < least:
            raise InputError(
                f"width={width:g} is out of reach: with every row labeled, the interval would be "
                f"about {wording.number(least)} wide. Ask for a wider one, or add rows.",
                code="width-out-of-reach",
                option="width",
            )
        if self.widths(0.0)[0] <= width:
            return 0.0
        return self.allocation.rate_where(lambda rate: width - self.widths(rate)[0])

    def _at(self, probability: Floats) -> Floats:
        return self.factor * np.sqrt(self.variances.at(probability.clip(min=_LEAST_PROBABILITY)))


def _scale(pool: Pool, variances: Variances, sd: float | None) -> tuple[float | None, str]:
    """What the standard errors are to be multiplied by, if that can be known; and why."""
    call, labels = pool.call, wording.count(pool.is_labeled.sum(), "label")
    estimand, pilot = pool.asked.estimand, "Label a first wave, of 50 rows or more."
    if variances.is_learned:
        caveat = " If those were picked by hand, the interval may be much wider."
        are_drawn = np.any(pool.earlier.probability[pool.is_labeled] < 1)
        return (
            1.0,
            f"The widths rest on the noise in the {labels} so far.{'' if are_drawn else caveat}",
        )
    if not set(pool.columns) & set(call.named.responses) and variances.fixed.any():
        partial = listed(pool.columns)
        return (
            1.0,
            f"The widths suppose that a quarter of the predictions of {partial} are guesses.",
        )
    scale = estimand.error_scale if call.named.per is None else None
    if scale is None or not variances.fixed.any():
        return None, pilot
    unexplained = "an outcome that nothing predicts, so good predictions will beat them"
    if sd is not None:
        return sd / UNKNOWN_SD, f"The widths suppose that the outcome's noise has sd={sd:g}."
    if scale == "logistic":
        return (
            _COIN_SD / UNKNOWN_SD,
            f"The widths are for an even split of yes and no, in {unexplained}.",
        )
    if (guess := _sd_of_predictions(pool)) is None:
        return None, f"Give the outcome's standard deviation as sd=, or {pilot.lower()}"
    return guess / UNKNOWN_SD, (
        f"The widths take the outcome's standard deviation to be {wording.number(guess)}, going by "
        f"the predictions. They are for {unexplained}."
    )


def _sd_of_predictions(pool: Pool) -> float | None:
    """Classes and probabilities predict a yes or no, whose spread is at most a coin's."""
    names = pool.call.named.predictions_of(pool.call.named.outcomes[0])
    if not names:
        return None
    column = pool.call.frame[names[0]]
    if column.dtype.kind not in "iuf" or column.between(0, 1).all():
        return _COIN_SD
    return float(column.std()) or None
