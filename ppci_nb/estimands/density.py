"""Policies on a continuous treatment, given by their densities and integrated numerically."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.data.records import Rows, Study
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.base import frames_of, treatment_of
from ppci_nb.estimands.probing import call, require_row_wise, scattered
from ppci_nb.estimands.support import beyond_range, no_representer
from ppci_nb.learners.contrast import Contrast, Term

# The regression is evaluated once in each cell, at the policy's centre of mass there. The cheap
# density is evaluated much more finely, so that one with jumps is still placed accurately.
_CELLS = 32
_NODES_PER_CELL = 24
_BATCHES = (1, 4, _NODES_PER_CELL)
_MAX_VALUES_A_CALL = 2**21
_MARGIN = 0.25
_MASS_TOLERANCE = 0.05

_Signs = dict[str, float]
_DIFFERENCE, _BASELINE = {"policy=": 1.0, "baseline=": -1.0}, {"baseline=": 1.0}


def density_contrasts(
    study: Study, policy: Any, baseline: Any
) -> tuple[Callable[[Rows], Contrast], Callable[[Rows], Contrast], tuple[Message, ...]]:
    """m(x, f) = ∫ p(d | z) f(d, z) dd for p = policy − baseline, and p = baseline; and doubts."""
    treatment, seen = treatment_of(study), study.labeled.points.d
    margin = _MARGIN * np.ptp(seen)
    edges = np.linspace(seen.min() - margin, seen.max() + margin, _CELLS * _NODES_PER_CELL + 1)
    cells = ((edges[1:] + edges[:-1]) / 2).reshape(_CELLS, _NODES_PER_CELL)
    rules = {"policy=": policy, "baseline=": baseline}

    def density(role: str, frame: pd.DataFrame, dose: Floats | float) -> Floats:
        altered = frame.copy(deep=False)
        altered[treatment.name] = treatment.center + treatment.scale * dose
        # The grid runs past the data, where a density such as a log-normal's may be undefined.
        with np.errstate(all="ignore"):
            values = np.asarray(call(rules[role], altered, role))
        if values.shape != (len(frame),) or values.dtype.kind not in "biuf":
            raise _not_a_density(role, treatment.name)
        if not np.all(np.isfinite(values) & (values >= 0)):
            problem = " It must be finite and at least zero at any dose, and where there are gaps."
            raise _not_a_density(role, treatment.name, problem)
        return values * treatment.scale

    def masses_and_centres(role: str, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The policy's probability of each cell, and its mean there: cells × rows."""
        size = len(frame)
        together = max(n for n in _BATCHES if n == 1 or n * frame.size <= _MAX_VALUES_A_CALL)
        stacked = frame.iloc[np.tile(np.arange(size), together)].reset_index(drop=True)
        masses, moments = np.zeros((2, _CELLS, size))
        for cell, nodes in enumerate(cells):
            for some in nodes.reshape(-1, together):
                mass = density(role, stacked, np.repeat(some, size)).reshape(together, size)
                masses[cell] += mass.sum(axis=0)
                moments[cell] += some @ mass
        middles = np.broadcast_to(cells.mean(axis=1)[:, None], masses.shape)
        centres = np.divide(moments, masses, out=middles.copy(), where=masses > 1e-200)
        return masses * (edges[1] - edges[0]), centres

    def at(signs: _Signs, rows: Rows, dose: Floats) -> Points:
        known = np.nan_to_num(dose)
        parts = [sign * density(role, rows.frame, known) for role, sign in signs.items()]
        return rows.points.at(dose, np.sum(parts, axis=0))

    def contrast(signs: _Signs, rows: Rows) -> Contrast:
        terms = []
        for role, sign in signs.items():
            masses, centres = masses_and_centres(role, rows.frame)
            total = masses.sum(axis=0)
            if np.any(total == 0):
                raise _not_a_density(role, treatment.name, " For some rows it is zero throughout.")
            cell_by_cell = zip(masses / total, centres, strict=True)
            terms += [Term(at(signs, rows, centre), sign * mass) for mass, centre in cell_by_cell]
        return Contrast.of(at(signs, rows, rows.points.d), *terms)

    def share_outside(role: str, frame: pd.DataFrame) -> float:
        some = frame.iloc[scattered(len(frame))]
        require_row_wise(partial(density, role, dose=float(np.median(seen))), some, role)
        masses, centres = masses_and_centres(role, some)
        total = masses.sum(axis=0)
        if np.mean(np.abs(total - 1)) > _MASS_TOLERANCE:
            problem = f" It integrates to {total.mean():.3g} around the observed doses."
            raise _not_a_density(role, treatment.name, problem)
        beyond = (centres < seen.min()) | (centres > seen.max())
        return float(np.mean(np.sum(masses * beyond, axis=0) + (1 - total).clip(min=0)))

    for role, rule in rules.items():
        if not callable(rule):
            raise _not_a_density(role, treatment.name)
    outside = max(share_outside(role, frame) for role in rules for frame in frames_of(study))
    if not np.any(at(_DIFFERENCE, study.labeled, seen).factor):
        raise InputError(
            "policy= and baseline= agree in every row, so the effect is zero.",
            code="zero-effect",
            option="policy",
        )
    warnings = beyond_range(outside, treatment.name)
    return partial(contrast, _DIFFERENCE), partial(contrast, _BASELINE), warnings


def _not_a_density(role: str, name: object, problem: str = "") -> InputError:
    return InputError(
        f"{name!r} is continuous, so {role} must be a function that gives a probability density "
        f"at rows[{name!r}], in overlap with the data.{problem} {no_representer(name)}",
        code="bad-function",
        option="policy",
    )
