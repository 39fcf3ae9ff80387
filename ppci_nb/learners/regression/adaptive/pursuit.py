"""Projection pursuit: a few dense directions along which a response is curved, in any shape.

    y ≈ (the terms that are in) + Σ_k modifier_k × g_k(xᵀβ_k)

Given the directions β, the curves g are linear in some bumps, so the loss is a function of the
directions alone. It is minimised by L-BFGS, in coordinates in which x is white. A new direction
starts from the linear fit, or from the residuals' principal Hessian directions (Li, 1992), which
show the shapes that have no trend.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri
from scipy.optimize import minimize

from ppci_nb.arrays import Floats, Integers, Reals

_ROWS_PER_DIMENSION, _MAX_DIMENSIONS = 5, 800
# Bumps along a direction, in its standard deviations. The fine ones place a jump more exactly.
_COARSE, _FINE = np.linspace(-2.8, 2.8, 9), np.linspace(-2.8, 2.8, 25)
_REACH = 4.0
_STEPS = 25
# In units of χ². In p dimensions, noise alone gives the best Hessian direction about 1.5 p.
_CLEAR, _PER_DIMENSION = 28.0, 1.6
# A fainter curve would not repay the noise in its direction.
_WORTH_IT = 0.2
_WITNESS_T = 3.0
_MAX_IN_ONE = 0.8


@dataclass(frozen=True, eq=False)
class Space:
    """The inputs, whitened: z = (x − mean) @ basis, held as (dimensions, rows)."""

    z: Reals
    basis: Floats
    """(inputs, dimensions), with orthogonal columns."""
    covariates: Integers
    """For each input, the number of the covariate that it comes from."""

    @classmethod
    def of(cls, x: Floats, covariates: Integers) -> Space:
        """`x` is (inputs, rows). With few rows, only its leading principal components are kept."""
        centred = (x - x.mean(axis=1, keepdims=True)).astype(np.float32)
        most = min(x.shape[1] // _ROWS_PER_DIMENSION, _MAX_DIMENSIONS)
        span = None
        if len(x) > 1.5 * _MAX_DIMENSIONS:  # One power step spares a large eigenproblem.
            span = np.linalg.qr(centred @ (centred.T @ centred[:, :_MAX_DIMENSIONS]))[0]
        reduced = centred if span is None else span.T @ centred
        variances, axes = np.linalg.eigh((reduced @ reduced.T).astype(float) / x.shape[1])
        kept = np.flatnonzero(variances > 1e-3)[::-1][:most]
        basis = (axes if span is None else span @ axes)[:, kept] / np.sqrt(variances[kept])
        return cls(basis.T.astype(np.float32) @ centred, basis, covariates)

    def __len__(self) -> int:
        return len(self.z)

    @cached_property
    def roughness(self) -> Floats:
        """Of each axis: its coefficients' squared length, relative to a typical direction's."""
        lengths = np.sum(self.basis**2, axis=0)
        return lengths * np.mean(1 / lengths)

    @cached_property
    def trust(self) -> Floats:
        """Near zero for an axis of so little variance that a direction would hardly follow it."""
        return 1 / (1 + self.roughness / 2)

    @cached_property
    def df(self) -> float:
        """The effective number of dimensions."""
        return float(self.trust.sum() ** 2 / (self.trust @ self.trust))

    def is_joint(self, axis: Floats) -> bool:
        """If not, it lies in one covariate, and is left to that one's own terms."""
        squares = np.bincount(self.covariates, (self.basis @ axis) ** 2)
        return bool(squares.max() < _MAX_IN_ONE * squares.sum())


@dataclass(frozen=True, eq=False)
class Ridge:
    axis: Floats
    """In a `Space`, of unit length."""
    modifier: int = 0
    knots: Floats = field(default_factory=lambda: _COARSE)


@dataclass(frozen=True, eq=False)
class _Fit:
    ridges: Sequence[Ridge]
    squares: float
    """The penalised sum of squares."""
    residual: Reals
    gradients: Floats
    """(ridges, dimensions): of `squares`."""
    slopes: Floats
    """For each ridge, the sum over the rows of its curve's squared slope."""


class Pursuit:
    """Arrays over rows are times the root of the rows' precisions."""

    def __init__(
        self,
        space: Space,
        response: Floats,
        precision: Floats,
        present: Reals,
        penalties: Floats,
        modifiers: Reals,
        unseen: float = 0.0,
    ) -> None:
        """`present`, (features, rows), are refitted along the way under their ridge `penalties`.

        `unseen` is a sum of squares that counts as noise, though the response lacks it.
        """
        self.space, self._unseen = space, unseen
        self.ridges: list[Ridge] = []
        self._root = np.sqrt(precision, dtype=np.float32)
        self._modifiers = modifiers.astype(np.float32) * self._root
        self._present = np.multiply(present, self._root, dtype=np.float32)
        gram = (self._present @ self._present.T).astype(float)
        gram += np.diag(penalties + 1e-4 * np.diag(gram) + 1e-9)
        self._whitening = dtrtri(np.linalg.cholesky(gram), lower=True)[0].astype(np.float32)
        centred = response - np.average(response, weights=precision)
        self._response = centred.astype(np.float32) * self._root
        self._left = self._response - self._along(self._overlap(self._response))

    def _overlap(self, x: Reals) -> Reals:
        """The coordinates of x, (rows, ...), in an orthonormal basis of the present features."""
        return self._whitening @ (self._present @ x)

    def _along(self, coordinates: Reals) -> Reals:
        return (coordinates @ self._whitening) @ self._present

    def refine(self, ridges: Sequence[Ridge]) -> None:
        """Take these in, whatever they explain."""
        self.ridges = list(self._optimised(ridges).ridges) if ridges else []

    def extend(self, witnesses: Sequence[Pursuit], rival: float, most: int) -> None:
        """Add the ridges that are clear, or that are faint and predict a witness's response too.

        A witness's directions are tried as starts, which owe nothing to this response's noise. The
        first ridge must clear its hurdle by more than a `rival` term does.
        """
        fit, df = self._fit(self.ridges), self.space.df
        hints = [Ridge(ridge.axis) for witness in witnesses for ridge in witness.ridges]
        while len(fit.ridges) < most:
            shared = [Ridge(ridge.axis, 0, ridge.knots) for ridge in fit.ridges]
            heard = [(one, one._fit([*one.ridges, *shared]).residual) for one in witnesses]
            starts: list[tuple[Ridge, Reals | float, float]]
            starts = [(ridge, 0.0, _WORTH_IT) for ridge in hints]
            starts += [(ridge, pull, _WORTH_IT) for ridge, pull in self._trends(fit)]
            starts += [(ridge, 0.0, _PER_DIMENSION) for ridge in self._bends(fit)]
            margins = {}
            for ridge, pull, per_dimension in starts:
                if self.space.is_joint(ridge.axis):
                    gain, curve = self._curvature(fit, ridge, pull)
                    margins[ridge] = gain - _CLEAR - per_dimension * df
                    if gain > _CLEAR / 2 + _WORTH_IT * df and not ridge.modifier:
                        t = max((one._t(curve, left) for one, left in heard), default=0.0)
                        margins[ridge] = max(margins[ridge], t**2 - _WITNESS_T**2)
            best = max(margins, key=lambda ridge: margins[ridge], default=None)
            if best is None or margins[best] <= (0 if fit.ridges else rival):
                break
            fit = self._optimised([*fit.ridges, best])
            hints = [hint for hint in hints if hint is not best]
        self.ridges = list(self._sharpened(fit).ridges)
        if not any(self.space.is_joint(ridge.axis) for ridge in self.ridges):
            self.ridges = []

    def _curvature(self, fit: _Fit, ridge: Ridge, pull: Reals | float) -> tuple[float, Reals]:
        """The χ² of a curve in the residuals, beyond a line; and that curve."""
        root, u = (
            self._modifiers[ridge.modifier],
            ridge.axis.astype(np.float32) @ self.space.z - pull,
        )
        values = np.vstack([np.ones_like(u), _curves(u, _COARSE)[0]])
        x = values * root
        gram = (x @ x.T).astype(float) + 0.3 * np.mean(self._root**2) * np.eye(len(x))
        agreement = x @ fit.residual
        coefficients = np.linalg.solve(gram, agreement)
        coefficients[:2] -= np.linalg.solve(gram[:2, :2], agreement[:2])
        curve = coefficients.astype(np.float32) @ values
        moved = curve * root
        noise = self._noise_where(moved, fit.residual, self._noise(fit))
        return float(moved @ moved) / noise, curve

    @staticmethod
    def _noise_where(moved: Reals, before: Reals, typical: float) -> float:
        """In the rows that moved, where it may be larger than elsewhere."""
        squares = np.square(moved)
        there = squares @ np.abs(before * (before - moved)) / (squares.sum() + 1e-30)
        return max(typical, float(there))

    def _t(self, curve: Reals, residual: Reals) -> float:
        x = curve * self._root
        products = (x - self._along(self._overlap(x))) * residual
        return float(abs(products.sum()) / (np.linalg.norm(products) + 1e-30))

    def _trends(self, fit: _Fit) -> Iterator[tuple[Ridge, Reals]]:
        """The linear fits, less the directions that are in; with each row's pull on its own fit.

        Unless that is taken off, a fit to a few wild outcomes looks curved.
        """
        found = np.reshape([ridge.axis for ridge in fit.ridges], (-1, len(self.space)))
        for modifier, (axis, pull) in enumerate(self._linear_fits):
            axis = axis - np.linalg.lstsq(found.T, axis)[0] @ found
            if (length := np.linalg.norm(axis)) > 1e-12:
                yield Ridge(axis / length, modifier), pull / np.float32(length)

    @cached_property
    def _linear_fits(self) -> list[tuple[Floats, Reals]]:
        """Under each modifier: the slopes, and how far each row has pulled its own fit."""
        fits = []
        for root in self._modifiers:
            total = max(float(root @ root), 1e-30)
            z, y = self.space.z * root, self._response * (root > 0)
            z -= np.outer(z @ root / total, root)
            y = y - root * (y @ root / total)
            gram = (z @ z.T).astype(float) + np.diag(total / len(root) * (1 + self.space.roughness))
            half = solve_triangular(np.linalg.cholesky(gram).astype(np.float32), z, lower=True)
            axis = np.linalg.solve(gram, z @ y)
            leverage = np.einsum("ij,ij->j", half, half).clip(max=0.9)
            pull = leverage / (1 - leverage) * (y - axis.astype(np.float32) @ z)
            fits.append((axis, pull / root.clip(min=1e-20)))
        return fits

    def _bends(self, fit: _Fit) -> Iterator[Ridge]:
        """The leading principal Hessian directions."""
        score = fit.residual * self._root
        limit = 3 * np.sqrt(np.mean(score**2))
        scale = np.sqrt(self.space.trust, dtype=np.float32)
        score, z = score.clip(-limit, limit), self.space.z * scale[:, None]
        # A row that is far out in some input, as a rare level's are, would be a direction alone.
        score = score / np.maximum(np.einsum("ij,ij->j", z, z) / (1.5 * scale @ scale), 1.0)
        values, axes = np.linalg.eigh((z * (score - score.mean())) @ z.T)
        order = np.argsort(-np.abs(values))
        for axis in (axes[:, order[:3]].T * scale).astype(float):
            yield Ridge(axis / np.linalg.norm(axis))

    def _sharpened(self, fit: _Fit) -> _Fit:
        ridges, extra = list(fit.ridges), len(_FINE) - len(_COARSE)
        for place, ridge in enumerate(fit.ridges):
            finer = [*fit.ridges[:place], replace(ridge, knots=_FINE), *fit.ridges[place + 1 :]]
            if ridge.knots is _COARSE and self._gain(fit, self._fit(finer)) > 3 * extra:
                ridges[place] = finer[place]
        return fit if ridges == list(fit.ridges) else self._optimised(ridges)

    def _noise(self, fit: _Fit) -> float:
        spare = len(fit.residual) - len(fit.ridges) * len(self.space) - len(self._present)
        return (fit.squares + self._unseen) / max(spare, len(fit.residual) / 4) + 1e-30

    def _gain(self, before: _Fit, after: _Fit) -> float:
        """As a χ²."""
        moved = before.residual - after.residual
        noise = self._noise_where(moved, before.residual, self._noise(after))
        return (before.squares - after.squares) / noise

    def _optimised(self, ridges: Sequence[Ridge]) -> _Fit:
        """Under a normal prior on the inputs' coefficients, of whatever scale."""
        start, roughness = self._fit(ridges), self.space.roughness
        noise, dimensions = self._noise(start), len(self.space)
        # In these units the Hessian is near the identity.
        units = np.sqrt(noise / (start.slopes[:, None] + noise * dimensions * (1 + roughness)))

        def moved(steps: Floats) -> tuple[list[Ridge], Floats]:
            axes = [ridge.axis for ridge in ridges] + units * steps.reshape(units.shape)
            lengths = np.linalg.norm(axes, axis=1, keepdims=True)
            pairs = zip(ridges, axes / lengths, strict=True)
            return [replace(ridge, axis=axis) for ridge, axis in pairs], lengths

        def loss(steps: Floats) -> tuple[float, Floats]:
            now, lengths = moved(steps)
            fit, axes = self._fit(now), np.array([ridge.axis for ridge in now])
            sizes = axes**2 @ roughness
            gradients = fit.gradients / noise + 2 * dimensions * axes * roughness / sizes[:, None]
            gradients -= axes * np.sum(gradients * axes, axis=1, keepdims=True)
            value = (fit.squares - start.squares) / noise + dimensions * np.log(sizes).sum()
            return value / 2, (gradients * units / lengths).ravel() / 2

        reached = [np.inf]

        def stop_when_flat(intermediate_result: object) -> None:
            reached.append(intermediate_result.fun)  # type: ignore[attr-defined]
            if len(reached) > 3 and reached[-3] - reached[-1] < 0.3 + 0.01 * dimensions:
                raise StopIteration

        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS}
        found = minimize(
            loss, np.zeros(units.size), jac=True, method="L-BFGS-B", options=options,
            callback=stop_when_flat,
        )  # fmt: skip
        return self._fit(moved(found.x)[0])

    def _fit(self, ridges: Sequence[Ridge]) -> _Fit:
        total = float(self._response.astype(float) @ self._left)
        if not ridges:
            return _Fit([], total, self._left, np.empty((0, len(self.space))), np.empty(0))
        along = np.array([ridge.axis for ridge in ridges], np.float32) @ self.space.z
        curves = [_curves(u, ridge.knots) for u, ridge in zip(along, ridges, strict=True)]
        roots = [self._modifiers[ridge.modifier] for ridge in ridges]
        x = np.vstack([values * root for (values, _), root in zip(curves, roots, strict=True)])
        overlap = self._overlap(x.T)
        gram = (x @ x.T).astype(float)
        ridge_penalty = np.diag(1e-4 * np.diag(gram) + 0.3 * np.mean(self._root**2))
        gram += ridge_penalty - overlap.T.astype(float) @ overlap
        agreement = (x @ self._left).astype(float)
        coefficients = np.linalg.solve(gram, agreement).astype(np.float32)
        residual = self._left - coefficients @ x + self._along(overlap @ coefficients)
        pieces = np.split(coefficients, np.cumsum([len(values) for values, _ in curves])[:-1])
        slopes = np.array([b @ rates * r for b, (_, rates), r in zip(pieces, curves, roots)])  # noqa: B905
        gradients = -2 * ((slopes * residual) @ self.space.z.T).astype(float)
        # The lines that are in make up for any move of a curve's straight part.
        bent = slopes - np.outer(slopes @ self._root / (self._root @ self._root), self._root)
        squares = total - float(agreement @ coefficients)
        information = np.sum(bent**2, axis=1, dtype=float)
        return _Fit(ridges, squares, residual, gradients, information)


def _curves(u: Reals, knots: Floats) -> tuple[Reals, Reals]:
    """A line, a square and some bumps, and their slopes. Each is (features, rows)."""
    width = np.float32(knots[1] - knots[0])
    values, slopes = np.empty((2, len(knots) + 2, len(u)), np.float32)
    bounded = u.clip(-_REACH, _REACH)
    values[0], slopes[0] = u, 1.0
    values[1], slopes[1] = bounded * bounded / 2, bounded * (bounded == u)
    distance = ((u - knots.astype(np.float32)[:, None]) / width).clip(-6, 6)
    np.exp(distance * distance * np.float32(-0.5), out=values[2:])
    np.multiply(values[2:], distance / -width, out=slopes[2:])
    return values, slopes
