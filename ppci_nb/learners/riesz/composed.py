"""Dictionaries made of other things: a user's transformer, and the union of several."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError
from ppci_nb.learners.features.bases import Affine, Basis
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.regression.composition import seeded_clone
from ppci_nb.learners.regression.frames import reads_text
from ppci_nb.learners.riesz.dictionaries import Dictionary
from ppci_nb.learners.riesz.dual import Learned


@dataclass(frozen=True)
class Transformer(Dictionary):
    """A scikit-learn transformer, fitted on a frame of the covariates in the user's units.

    A dose comes first in the frame; a discrete treatment is left out, as each arm has its own
    coefficients. Dense output is standardised, and sparse output is left as it is.
    """

    model: Any
    smooth = False
    reads_arm = False
    reads_outcomes = True
    # Nothing is known of a user's code, and it may run threads of its own.
    thread_safe = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.model).__name__

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        layout, sample = training.layout, training.labeled
        model = seeded_clone(self.model, seed)
        basis = _Transformed(
            model, layout if layout.continuous else replace(layout, treatment=None)
        )
        y = None if outcome_fit is None else sample.y
        if outcome_fit is not None and np.isnan(sample.y).any():
            y = outcome_fit(sample.points)
        _guarded(lambda: model.fit(basis.frame(sample.points), y))
        if sparse.issparse(basis(sample.points.take(slice(2)))):
            return basis
        return Affine.standardising(basis, sample.points)


@dataclass(frozen=True, eq=False)
class _Transformed(Basis):
    model: Any
    layout: Layout

    def frame(self, points: Points) -> Any:
        return self.layout.decode(points.d, points.z, reads_text(self.model))

    def __call__(self, points: Points) -> Floats:
        if len(points) == 0:  # Transformers refuse an empty frame.
            return self(Points(np.zeros(1), np.zeros((1, points.z.shape[1]))))[:0]
        values = _guarded(lambda: _as_matrix(self.model.transform(self.frame(points))))
        if values.ndim != 2 or values.shape[0] != len(points):
            raise InputError(
                f"The dictionary's transformer gave shape {values.shape} for {len(points)} rows. "
                "It must give a row of features for each.",
                code="learner-failed",
                option="riesz",
            )
        if not np.isfinite(values.data if sparse.issparse(values) else values).all():
            raise InputError(
                "The dictionary's transformer gave NaN or infinite features. Change it so that "
                "they are finite at every row of both samples.",
                code="learner-failed",
                option="riesz",
            )
        return values


def _as_matrix(values: Any) -> Any:
    if sparse.issparse(values):
        return sparse.csr_array(values, dtype=float)
    values = np.asarray(values, dtype=float)
    return values[:, None] if values.ndim == 1 else values


def _guarded(action: Callable[[], Any]) -> Any:
    try:
        return action()
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"The dictionary's transformer failed with {type(error).__name__}: {reason}",
            code="learner-failed",
            option="riesz",
        ) from error


class Union(Dictionary):
    """The features of all of `parts`, side by side."""

    def __init__(self, parts: tuple[Dictionary, ...]) -> None:
        self.parts = parts
        self.name = " + ".join(part.name for part in parts)
        self.smooth = all(part.smooth for part in parts)
        self.reads_arm = any(part.reads_arm for part in parts)
        self.reads_outcomes = any(part.reads_outcomes for part in parts)
        self.thread_safe = all(part.thread_safe for part in parts)

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Basis:
        seeds = np.random.default_rng(seed).integers(2**31, size=len(self.parts)).tolist()
        bases = [
            part.fit(training, outcome_fit, s) for part, s in zip(self.parts, seeds, strict=True)
        ]
        first = training.labeled.points.take(slice(2))
        blind_to = [
            basis.blind_to if isinstance(basis, Learned) else np.full(basis(first).shape[1], -1)
            for basis in bases
        ]
        return _Joined(tuple(bases), np.concatenate(blind_to))


@dataclass(frozen=True, eq=False)
class _Joined(Learned):
    parts: tuple[Basis, ...]
    joined_blind_to: Integers

    @property
    def blind_to(self) -> Integers:
        return self.joined_blind_to

    def __call__(self, points: Points) -> Floats:
        values = [part(points) for part in self.parts]
        if any(map(sparse.issparse, values)):
            return sparse.hstack([sparse.csr_array(each) for each in values], format="csr")
        return np.hstack(values)

    def slope(self, points: Points) -> Floats:
        return np.hstack([part.slope(points) for part in self.parts])
