"""Terms that might improve a smoother, proposed from its residuals."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations
from math import log
from typing import TypeVar

import numpy as np

from ppci_nb.data.records import Floats
from ppci_nb.features.bases import (
    DOSE,
    Affine,
    Basis,
    Box,
    Columns,
    Monomials,
    Product,
    numeric_inputs,
)
from ppci_nb.features.smooth import Capped, Spline, Tamed, nystroem
from ppci_nb.regression.pursuit import pursue
from ppci_nb.regression.regions import grow_regions
from ppci_nb.regression.smoother import Effect, Smoother

T = TypeVar("T", bound=Hashable)

_SHORTLIST = 12
_MOST_SURFACE_INPUTS = 5
_MOST_FAMILY_INPUTS = 8
_MOST_TREE_INPUTS = 20


@dataclass(frozen=True)
class Candidate:
    effect: Effect
    hurdle: float
    """The log Bayes factor that it must reach: higher, the more terms it was picked from."""


class Proposer:
    """Remembers what it has built, so that later rounds cost little."""

    def __init__(self, smoother: Smoother, inputs: tuple[int, ...], seed: int) -> None:
        self.smoother, self.points, self.inputs = smoother, smoother.points, inputs
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.u = Tamed.fit(Columns(inputs), self.points)(self.points)
        numeric = set(numeric_inputs(smoother.layout))
        self.numeric = [place for place, j in enumerate(inputs) if j in numeric]
        self.knots = int(np.clip(2.2 * len(self.u) ** 0.2, 5, 16))
        self.built: dict[Hashable, Effect] = {}
        self.boxes: dict[Box, None] = {}
        self.families: list[Candidate] = []
        self.indices = list(self._indices())

    def propose(self, turn: int) -> list[Candidate]:
        found = [*self._lines(), *self._curves(), *self._products(), *self.indices]
        if turn > 0:
            found += [*self._quadratics(), *self._surfaces(), *self._boxes(turn)]
        return [candidate for candidate in found if candidate.effect.values.size]

    def _effect(
        self, kind: str, inputs: tuple[int, ...], build: Callable[[T], Basis], key: T
    ) -> Effect:
        if (kind, key) not in self.built:
            basis = build(key)
            self.built[kind, key] = Effect(basis, basis(self.points), inputs, kind)
        return self.built[kind, key]

    def _tamed(self, columns: tuple[int, ...]) -> Basis:
        return Tamed.fit(Columns(columns), self.points)

    def _spline(self, j: int) -> Basis:
        return Spline.fit(Columns((j,)), self.points, self.knots)

    def _product(self, pair: tuple[int, ...]) -> Basis:
        left, right = (self._effect("tamed", (j,), self._tamed, (j,)).basis for j in pair)
        return Affine.standardising(Product(left, right), self.points)

    def _surface(self, columns: tuple[int, ...]) -> Basis:
        size, width = min(20 * len(columns), len(self.u) // 4 + 2), 0.9 * len(columns) ** 0.5
        bumps = nystroem(self._tamed(columns), self.points, size, width, self.rng)
        return _principal(bumps, bumps(self.points), size * 2 // 3)

    def _lines(self) -> Iterator[Candidate]:
        strength = self._association(self.u)
        for place in {*_best(strength, _SHORTLIST), *self._active()}:
            j = self.inputs[place]
            yield Candidate(self._effect("line", (j,), Columns, (j,)), log(len(self.inputs)))

    def _curves(self) -> Iterator[Candidate]:
        u = self.u[:, self.numeric]
        shapes = (u * u, np.sin(2 * u), np.cos(2.5 * u))
        strength = np.max([self._association(shape) for shape in shapes], axis=0)
        shortlist = {self.numeric[i] for i in _best(strength, _SHORTLIST // 2)}
        active = set(self._active()) & set(self.numeric)
        for place in sorted(shortlist | active):
            j = self.inputs[place]
            hurdle = 1 + (0 if place in active else log(len(self.numeric)))
            yield Candidate(self._effect("curve", (j,), self._spline, j), hurdle)

    def _products(self) -> Iterator[Candidate]:
        u, strength = self.u, np.zeros((len(self.inputs),) * 2)
        for score in self._scores().T:
            spread = (u * u * (score * score)[:, None]).T @ (u * u)
            strength = np.maximum(strength, ((u * score[:, None]).T @ u) ** 2 / (spread + 1e-12))
        allowed = np.triu(np.ones_like(strength), 1)
        allowed[self.numeric, self.numeric] = 1
        active = self._active()
        for flat in _best((strength * allowed).ravel(), min(_SHORTLIST, int(allowed.sum()))):
            pair = divmod(flat, len(self.inputs))
            columns = tuple(self.inputs[place] for place in pair)
            choices = (len(active) if place in active else len(self.inputs) for place in set(pair))
            hurdle = 0.5 + sum(0.75 * log(count) for count in choices)
            yield Candidate(self._effect("product", columns, self._product, columns), hurdle)

    def _quadratics(self) -> Iterator[Candidate]:
        """Many squares, or many products, under one penalty: for when no single one stands out."""
        if not self.families:
            ranked = [*self._active(), *_best(self._association(self.u), _MOST_FAMILY_INPUTS)]
            chosen = sorted(list(dict.fromkeys(ranked))[:_MOST_FAMILY_INPUTS])
            inner = Capped(self._tamed(tuple(self.inputs[j] for j in chosen)), 5.0)
            squares = [(i, i) for i, place in enumerate(chosen) if place in self.numeric]
            for factors in (squares, list(combinations(range(len(chosen)), 2))):
                basis = Affine.standardising(Monomials(inner, factors), self.points)
                self.families.append(
                    Candidate(Effect(basis, basis(self.points), (), "family"), 1.0)
                )
        yield from self.families

    def _indices(self) -> Iterator[Candidate]:
        """Curves along each arm's first linear fit, which catch an outcome such as exp(xᵀβ)."""
        smoother = self.smoother
        dense, slopes = smoother.effects[0], smoother.coefficients[:, smoother.owner == 0]
        if len(dense.inputs) < 2:
            return
        arms = range(1, len(slopes)) if smoother.layout.arms > 1 else [0]
        for arm in arms:
            direction, rows = slopes[0] + slopes[arm] * (arm > 0), smoother.modifiers[:, arm] > 0
            x = dense.values[rows]
            if np.std(x @ direction) < 1e-3:
                continue
            if not smoother.link.is_logit and len(x) > 5 * x.shape[1]:
                y, weight = smoother.y[rows], smoother.weight[rows]
                direction = pursue(x, y, weight, direction, self.knots)
            curve = Spline.fit(
                Affine(dense.basis, 0.0, direction[:, None]), self.points, self.knots
            )
            # The direction was fitted to these outcomes, which flatters the curve.
            yield Candidate(Effect(curve, curve(self.points), (), "index"), 3 + log(x.shape[1]))

    def _surfaces(self) -> Iterator[Candidate]:
        active = self._active()
        for count in {2, 3, _MOST_SURFACE_INPUTS}:
            columns = tuple(sorted(self.inputs[place] for place in active[:count]))
            if len(columns) < 2 or not set(active[:count]) & set(self.numeric):
                continue
            yield Candidate(self._effect("surface", columns, self._surface, columns), 3.0)

    def _boxes(self, turn: int) -> Iterator[Candidate]:
        """Regions cut out by small trees: first grown on the outcome, later on what is left."""
        smoother = self.smoother
        ranked = [*self._active(), *_best(self._association(np.abs(self.u)), len(self.inputs))]
        columns = [j for j in dict.fromkeys(self.inputs[place] for place in ranked) if j != DOSE]
        columns = sorted(columns[:_MOST_TREE_INPUTS])
        if columns:
            y = smoother.y - (0 if turn == 1 else smoother.link.mean(smoother.eta))
            grown = grow_regions(smoother, y, columns, 3 if turn == 1 else 1, self.seed)
            self.boxes.update(dict.fromkeys(grown))
        numeric = {self.inputs[place] for place in self.numeric}
        for box in self.boxes:
            used = tuple(j for j, _, _ in box.conditions)
            hurdle = 1 + sum(0.75 * log(len(self.inputs)) + 2.0 * (j in numeric) for j in used)
            yield Candidate(self._effect("region", used, lambda own: own, box), hurdle)

    def _scores(self) -> Floats:
        return self.smoother.modifiers * self.smoother.score[:, None]

    def _association(self, features: Floats) -> Floats:
        """For each feature, its largest squared t-statistic with the residuals, over modifiers."""
        scores, centred = self._scores(), features - features.mean(axis=0)
        return np.max((scores.T @ centred) ** 2 / ((scores**2).T @ centred**2 + 1e-12), axis=0)

    def _active(self) -> list[int]:
        """The places of the inputs that the fit clearly uses, the most important first."""
        smoother = self.smoother
        importance = dict.fromkeys(self.inputs, 0.0)
        by_modifier = np.mean(smoother.modifiers**2, axis=0)
        energy = (by_modifier @ smoother.coefficients**2) * smoother.features.var(axis=0)
        for number, effect in enumerate(smoother.effects):
            own = energy[smoother.owner == number]
            for place, j in enumerate(effect.inputs):
                importance[j] += own[place] if effect.kind == "linear" else own.sum()
        values = np.array(list(importance.values()))
        values[np.equal(self.inputs, DOSE)] = np.inf
        detectable = 6 * smoother.noise / smoother.precision.sum()
        return [place for place in _best(values, _SHORTLIST) if values[place] > detectable]


def _best(strength: Floats, count: int) -> list[int]:
    return np.argsort(-strength, kind="stable")[:count].tolist()


def _principal(bumps: Affine, values: Floats, count: int) -> Affine:
    """The leading uncorrelated combinations of the features, centred."""
    centred = values - values.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(values))
    mixing = directions[:, ::-1][:, :count] / np.sqrt(max(variances.sum(), 1e-12))
    combined = Affine(bumps.inner, 0.0, bumps.scale @ mixing)
    return Affine(combined, values.mean(axis=0) @ mixing, np.ones(mixing.shape[1]))
