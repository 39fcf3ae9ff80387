"""The columns of the built-in models, in groups that share a prior scale."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.io.limits import check_size
from ppci_nb.learners.features.bases import (
    DOSE,
    Affine,
    Basis,
    Capped,
    Columns,
    Constant,
    Monomials,
    Product,
    Spline,
    Stack,
    Tamed,
    dose_input,
    inputs,
    numeric_inputs,
)
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.adaptive.terms import modifiers

_MAX_LINEAR_COEFFICIENTS = 400
_BACKGROUND_INPUTS = 5
_BACKGROUND_KNOTS = 4
_ROWS_PER_ANCHOR = 8
_MIN_NEW_VARIANCE = 0.003


@dataclass(frozen=True, eq=False)
class Terms:
    """The model's columns are `basis(points) @ mixing`; the first is constant."""

    basis: Basis
    mixing: Floats
    labels: list[str]
    group: Integers
    """Each column's index into `groups`, or −1 for the intercept and the treatment's effect."""
    groups: list[str]


@dataclass(frozen=True, eq=False)
class _Term:
    name: str
    basis: Basis
    labels: list[str] | None = None
    """Of columns that are kept as they are. Without them, only what is new in a term is kept."""


@dataclass(frozen=True, eq=False)
class _Modifiers(Basis):
    """One, and then the dose or the centred indicator of each arm but the first."""

    layout: Layout
    shares: Floats

    @classmethod
    def fit(cls, layout: Layout, points: Points) -> _Modifiers:
        return cls(layout, np.mean(points.d[:, None] == np.arange(1, layout.arms), axis=0))

    @property
    def labels(self) -> list[str]:
        treatment = self.layout.treatment
        if treatment is None:
            return [""]
        arms = [f"{treatment.name} = {level}" for level in treatment.levels[1:]]
        return ["", *(arms or [str(treatment.name)])]

    def __call__(self, points: Points) -> Floats:
        d = points.d[:, None]
        by = d if self.layout.continuous else (d == np.arange(1, self.layout.arms)) - self.shares
        return np.column_stack([np.ones(len(d)), by])

    def slope(self, points: Points) -> Floats:
        return np.tile([0.0, 1.0], (len(points), 1))


def linear_terms(training: Training) -> Terms:
    """The covariates, the treatment, and their products."""
    return _assemble(training, [_lines(training.layout, range(len(training.layout.features)))])


def smooth_terms(training: Training, seed: int) -> Terms:
    """Lines, the terms that the default regression finds, and background curves and products.

    The background keeps the posterior open to what was too faint for the search.
    """
    layout, points = training.layout, training.labeled.points
    found = Adaptive().fit(training, seed).terms
    alone = sorted({j for kind, used, _ in found if kind == "line" for j in used} - {DOSE})
    related = _ranked_inputs(layout, points, training.labeled.y)
    ranked = list(dict.fromkeys([*dose_input(layout), *alone, *related]))
    most = _MAX_LINEAR_COEFFICIENTS // (layout.arms + layout.continuous)
    terms = [_lines(layout, [j], layout.features[j].label) for j in alone]
    terms.append(_lines(layout, sorted({*ranked[:most]} - {DOSE, *alone})))
    shapes = [_Term(_name(layout, kind, used), b) for kind, used, b in found if kind != "line"]
    terms += sorted(shapes, key=lambda term: term.basis(points.take(slice(1))).shape[1])

    numeric = set(numeric_inputs(layout))
    curved = [j for j in ranked if j in numeric][:_BACKGROUND_INPUTS]
    curves = (Spline.fit(Columns((j,)), points, _BACKGROUND_KNOTS) for j in curved)
    terms.append(_Term("other curves", Stack(tuple(curves))))
    paired = tuple(j for j in ranked if j != DOSE)[:_BACKGROUND_INPUTS]
    if len(paired) > 1:
        tamed = Capped(Tamed.fit(Columns(paired), points), 4.0)
        products = Monomials(tamed, list(combinations(range(len(paired)), 2)))
        terms.append(_Term("other products", Affine.standardising(products, points)))
    return _assemble(training, terms)


def _ranked_inputs(layout: Layout, points: Points, y: Floats) -> list[int]:
    """Inputs by their correlation with the outcome or the treatment: either marks a confounder."""
    every = inputs(layout)
    x = Columns(every)(points)
    x = x - x.mean(axis=0)
    targets = np.column_stack([y, modifiers(layout, points.d)[1:].T])
    targets = targets - targets.mean(axis=0)
    sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(targets, axis=0))
    strength = np.max(np.abs(x.T @ targets) / (sizes + 1e-300), axis=1)
    strength[np.equal(every, DOSE)] = np.inf
    return [every[place] for place in np.argsort(-strength, kind="stable")]


def _name(layout: Layout, kind: str, used: tuple[int, ...]) -> str:
    dose = str(layout.treatment.name) if layout.treatment else ""
    labels = [dose if j == DOSE else layout.features[j].label for j in used]
    return f"{kind}({', '.join(labels)})" if 0 < len(labels) <= 3 else kind


def _lines(layout: Layout, columns: range | list[int], name: str = "covariates") -> _Term:
    return _Term(name, Columns(tuple(columns)), [layout.features[j].label for j in columns])


def _assemble(training: Training, terms: list[_Term]) -> Terms:
    """Multiply each term by each modifier, and strip it of what earlier terms already span.

    Terms that overlap would compete for one signal, which a sampler explores slowly.
    """
    points = training.labeled.points
    by = _Modifiers.fit(training.layout, points)
    terms = [_Term("", Constant(), [""]), *terms]
    widths = [term.basis(points.take(slice(1))).shape[1] for term in terms]
    total = sum(widths) * len(by.labels)
    check_size(max(len(points), 8 * total), total, "The Bayesian model", "Choose fewer covariates.")
    basis = Product(Stack(tuple(term.basis for term in terms)), by)
    values = basis(points)
    gram = values.T @ values / len(points)
    places = np.split(np.arange(total).reshape(-1, len(by.labels)), np.cumsum(widths)[:-1])

    anchors, blocks = np.zeros((total, 0)), []
    labels: list[str] = []
    group: list[int] = []
    groups: list[str] = []
    for term, place in zip(terms, places, strict=True):
        for indices, modifier in zip(place.T, by.labels, strict=True):
            block = np.eye(total)[:, indices]
            if term.labels is None and len(indices):
                block = _new_part(block, anchors, gram)
            if (width := block.shape[1]) == 0:
                continue
            blocks.append(block)
            if anchors.shape[1] + width <= max(len(points) / _ROWS_PER_ANCHOR, len(by.labels)):
                anchors = np.hstack([anchors, block])
            numbered = [f"{term.name} #{k + 1}" for k in range(width)]
            names = term.labels or (numbered if width > 1 else [term.name])
            labels += [_times(name, modifier) for name in names]
            group += [len(groups) if term.name else -1] * width
            if term.name:
                groups.append(_times(term.name, modifier))
    return Terms(basis, np.hstack(blocks), labels, np.array(group), groups)


def _new_part(block: Floats, anchors: Floats, gram: Floats) -> Floats:
    """Uncorrelated combinations of the block's residuals, whose variances sum to at most one."""
    size = np.trace(block.T @ gram @ block) + 1e-300
    overlap = anchors.T @ gram
    block = block - anchors @ np.linalg.lstsq(overlap @ anchors, overlap @ block, rcond=1e-10)[0]
    variances, directions = np.linalg.eigh(block.T @ gram @ block / size)
    # Relative to what is left, so that a term's fine detail survives the loss of its broad shape.
    kept = variances > max(_MIN_NEW_VARIANCE * variances[-1] / len(variances), 1e-8)
    return block @ directions[:, kept][:, ::-1] / np.sqrt(size)


def _times(name: str, modifier: str) -> str:
    return " × ".join(filter(None, [name, modifier])) or "intercept"
