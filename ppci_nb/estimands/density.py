"""Policies on a continuous treatment, given by their densities and integrated numerically."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.records import Floats, Points, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import treatment_of
from ppci_nb.estimands.contrast import Contrast, Term
from ppci_nb.estimands.dose import beyond_range
from ppci_nb.estimands.probing import call, require_row_wise

# The regression is evaluated once in each cell, at the policy's centre of mass there. The cheap
# density is evaluated much more finely, so that one with jumps is still placed accurately.
_CELLS = 32
_NODES_PER_CELL = 24
_MARGIN = 0.25
_MASS_TOLERANCE = 0.05


def density_contrast(
    study: Study, policy: Any, baseline: Any
) -> tuple[Callable[[Rows], Contrast], tuple[str, ...]]:
    """m(x, f) = ∫ (policy − baseline)(d | z) f(d, z) dd, and any doubts about it."""
    treatment, seen = treatment_of(study), study.labeled.points.d
    margin = _MARGIN * np.ptp(seen)
    edges = np.linspace(seen.min() - margin, seen.max() + margin, _CELLS * _NODES_PER_CELL + 1)
    cells = ((edges[1:] + edges[:-1]) / 2).reshape(_CELLS, _NODES_PER_CELL)
    rules = {"policy=": policy, "baseline=": baseline}

    def density(role: str, frame: pd.DataFrame, dose: Floats) -> Floats:
        altered = frame.copy(deep=False)
        altered[treatment.name] = treatment.center + treatment.scale * dose
        values = np.asarray(call(rules[role], altered, role), dtype=float)
        if values.shape != (len(frame),) or not np.all(np.isfinite(values) & (values >= 0)):
            raise _not_a_density(role, treatment.name)
        return values * treatment.scale

    def masses_and_centres(role: str, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        masses, moments = np.zeros((2, _CELLS, len(frame)))
        for cell, nodes in enumerate(cells):
            for node in nodes:
                mass = density(role, frame, np.full(len(frame), node)) * (edges[1] - edges[0])
                masses[cell] += mass
                moments[cell] += mass * node
        total = masses.sum(axis=0)
        if np.any(total == 0) or np.mean(np.abs(total - 1)) > _MASS_TOLERANCE:
            raise _not_a_density(role, treatment.name, float(total.mean()))
        middles = np.broadcast_to(cells.mean(axis=1)[:, None], masses.shape)
        centres = np.divide(moments, masses, out=middles.copy(), where=masses > 1e-200)
        return masses / total, centres

    def at(rows: Rows, dose: Floats) -> Points:
        known = np.nan_to_num(dose)
        factor = density("policy=", rows.frame, known) - density("baseline=", rows.frame, known)
        return Points(dose, rows.points.z, factor)

    def contrast(rows: Rows) -> Contrast:
        terms = [
            Term(at(rows, centre), sign * mass)
            for role, sign in zip(rules, (1.0, -1.0), strict=True)
            for mass, centre in zip(*masses_and_centres(role, rows.frame), strict=True)
        ]
        return Contrast.of(at(rows, rows.points.d), *terms)

    outside, head = 0.0, study.labeled.frame.iloc[:400]
    for role, rule in rules.items():
        if not callable(rule):
            raise _not_a_density(role, treatment.name)
        masses, centres = masses_and_centres(role, head)
        require_row_wise(lambda frame, rule=rule: rule(frame.copy()), head, role)  # type: ignore[misc]
        beyond = (centres < seen.min()) | (centres > seen.max())
        outside = max(outside, float(np.sum(masses * beyond) / len(head)))
    return contrast, beyond_range(outside, treatment.name)


def _not_a_density(role: str, name: object, mass: float | None = None) -> InputError:
    found = "" if mass is None else f" It integrates to {mass:.3g} around the observed doses."
    return InputError(
        f"{name!r} is continuous, so {role} must be a function that gives a probability density "
        f"at rows[{name!r}], in overlap with the data.{found} A deterministic policy on a "
        f"continuous treatment has no Riesz representer; for a change in everyone's dose use "
        f"Shift({name!r}, by=...)."
    )
