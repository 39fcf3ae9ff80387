"""The known probabilities with which a treatment was assigned: `propensity=`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.design import refuse_missing
from ppci_nb.data.kinds import numbers
from ppci_nb.data.treatment import Treatment
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, Origin, listed, show

_ROUNDING = 0.011


def propensity_column(propensity: Any) -> Hashable | None:
    """The column that `propensity=` names, if it names one."""
    return None if isinstance(propensity, Real | Mapping) else propensity


@dataclass(frozen=True, eq=False)
class Assignment:
    treatment: Treatment
    constants: Floats | None
    """(arms,), unless a column has them."""
    column: Hashable | None = None
    treated: int = 1
    """The arm whose probability that column holds."""

    @classmethod
    def of(
        cls, given: Any, treatment: Treatment, estimand: Any, frame: pd.DataFrame, header: Header
    ) -> Assignment:
        if isinstance(given, Mapping):
            return cls(treatment, _by_arm(given, treatment))
        arms = len(treatment.levels)
        if arms > 2 and isinstance(given, Real) and abs(float(given) * arms - 1) <= _ROUNDING:
            return cls(treatment, np.full(arms, 1 / arms))
        treated = _treated_arm(treatment, estimand)
        if (name := propensity_column(given)) is None:
            return cls(treatment, np.where(np.arange(2) == treated, given, 1 - given).astype(float))
        found = cls(
            treatment, None, header.require(name, "propensity=", option="propensity"), treated
        )
        found.chances(frame, header.origin)
        return found

    def chances(self, frame: pd.DataFrame, origin: Origin | None = None) -> Floats:
        """(rows, arms)."""
        if self.constants is not None:
            return np.tile(self.constants, (len(frame), 1))
        column, origin = frame[self.column], origin or Origin("the unlabeled table")
        chance = numbers(column, origin)
        refuse_missing(column, np.isnan(chance), origin, "the propensities", "propensity")
        if (is_sure := (chance <= 0) | (chance >= 1)).any():
            problem = "has propensities that are not strictly between 0 and 1"
            remedy = "A row that could get only one arm tells nothing of the effect. Drop those."
            raise origin.refuse(
                column, is_sure, problem, remedy, code="out-of-range", option="propensity"
            )
        return np.where(np.arange(2) == self.treated, chance[:, None], 1 - chance[:, None])

    @property
    def phrase(self) -> str:
        """Completes "with known probabilities, ..."."""
        if self.constants is None:
            return f"as recorded in {self.column}"
        pairs = zip(self.constants, self.treatment.levels, strict=True)
        return ", ".join(f"{chance:.3g} for {level}" for chance, level in pairs)


def _by_arm(given: Mapping[Any, float], treatment: Treatment) -> Floats:
    codes, chances = (
        treatment.codes(list(given), "propensity="),
        np.array(list(given.values()), float),
    )
    if sorted(codes) != list(range(len(treatment.levels))) or abs(chances.sum() - 1) > _ROUNDING:
        raise InputError(
            f"propensity= must give one probability for each of {listed(treatment.levels, 10)}, "
            f"which add up to one. It has {listed(given, 10)}, which add up to {chances.sum():g}.",
            code="bad-option",
            option="propensity",
        )
    return np.asarray(chances[np.argsort(codes)] / chances.sum())


def _treated_arm(treatment: Treatment, estimand: Any) -> int:
    if len(treatment.levels) == 2:
        for name, is_other in (("treated", False), ("control", True)):
            if (level := getattr(estimand, name, None)) is not None:
                return int(treatment.codes([level], f"{name}=")[0]) ^ is_other
        if treatment.control_is_first:
            return 1
    raise InputError(
        f"propensity= does not say which arm of {show(treatment.name)} it is for. Give a dict with "
        f"the probability of each of {listed(treatment.levels, 10)}; or as a flag, "
        "arm=1/3,other=2/3."
        + f" For equal arms, give 1/{len(treatment.levels)}."
        * (len(treatment.levels) > 2),
        code="bad-option",
        option="propensity",
    )
