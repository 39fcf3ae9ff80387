"""The confounding that no term was found for, fitted by a kernel on the columns' main effects.

Most of such a remainder is too faint or too fine for any fit to find, yet all of it biases the
estimate the same way. So the part that is found stands for the rest too, and is counted several
times over. That predicts worse and is only a guess, both of which widen the interval.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points, spaced
from ppci_nb.learners.features.bases import DOSE, Affine, Basis, Columns, Constant, Radial
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive.fit import by_modifier
from ppci_nb.learners.regression.adaptive.search import thinned
from ppci_nb.learners.regression.adaptive.smoother import EXACT, Smoother, State
from ppci_nb.learners.regression.adaptive.terms import REMAINDER, SHARED, Link, Term
from ppci_nb.learners.regression.base import outcome_scale

_MIN_ROWS, _MAX_ROWS, _CENTRES = 100, 30_000, 150
_RIDGE_ROWS = 3.0
# How many times the fit counts, by the z of its test. Of a plain pattern, more has been found.
_Z, _MULTIPLES = (1.5, 3.0, 15.0), (0.0, 5.0, 3.0)


@dataclass(frozen=True, eq=False)
class Matern(Constant):
    """Bumps of smoothness 3/2 around `centres`, in the space of the features of `inner`."""

    inner: Basis
    centres: Floats

    def __call__(self, points: Points) -> Floats:
        return _bumps(self.inner(points), self.centres)

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), len(self.centres)))


def fit_remainder(smoother: Smoother, training: Training) -> dict[Term, State]:
    """A term to add to the finished fit; none unless it is confounded and has left a pattern."""
    count = len(smoother.y)
    if count < _MIN_ROWS or smoother.noise < EXACT or not is_confounded(smoother, training):
        return {}
    rows = slice(None, None, count // _MAX_ROWS + 1)
    effects = column_effects(smoother, training)
    x = effects(smoother.points.take(rows))
    spread = np.sqrt(x.var(axis=0).sum())
    if not spread > 1e-9:
        return {}
    space = Affine(effects, x.mean(axis=0), np.array([1 / spread]))
    x = (x - space.center) / spread
    centres = x[spaced(len(x), min(_CENTRES, len(x)))]

    precision, score = smoother.gram.precision[rows], smoother.score[rows]
    root = np.sqrt(precision)
    bumps = _bumps(x, centres)
    agreement = score @ bumps
    bumps *= root[:, None]
    gram = bumps.T @ bumps
    prior = _bumps(centres, centres) + 1e-4 * np.eye(len(centres))
    inverse = np.linalg.inv(gram + _RIDGE_ROWS * precision.mean() * prior)
    coefficients = inverse @ agreement

    # With no signal, the fit explains as much noise as it has df that the other terms lack.
    hat = inverse @ (gram - len(x) / count * _shared(smoother, bumps, root, rows, count / len(x)))
    noise = score @ score / precision.sum() / max(1 - smoother.df.sum() / count, 0.1)
    excess = agreement @ coefficients / max(noise, 1e-12) - np.trace(hat)
    z = excess / np.sqrt(2 * max(np.sum(hat * hat.T), 1.0))
    # A pattern matters less if most of the estimate's noise is not in these outcomes.
    z *= np.sqrt(noise / (noise + training.unseen_variance / smoother.link.unit**2 + 1e-300))
    multiple = float(np.interp(z, _Z, _MULTIPLES))
    if multiple == 0:
        return {}
    state = State(coefficients=multiple * coefficients, df=multiple * np.trace(hat))
    return {Term((Matern(space, centres),), kind=REMAINDER): state}


def _shared(smoother: Smoother, scaled: Floats, root: Floats, rows: slice, times: float) -> Floats:
    """The part of some features' cross-products that the smoother's terms explain.

    `scaled` has the features at `rows`, times the `root` of their precisions. All the rows are
    `times` as many.
    """
    gram = smoother.gram
    x = np.multiply(gram.x[:, rows], times * root, dtype=np.float32)
    overlap, by_levels = (x @ scaled.astype(np.float32)).astype(float), 0.0
    if gram.by_level:
        sums = times * (gram.s[:, rows] * root) @ scaled
        overlap -= smoother.absorbed.T @ sums
        by_levels = sums.T @ smoother.system.solve(sums, tolerance=1e-2)
    half = smoother.posterior.root @ overlap
    return half.T @ half / smoother.noise + by_levels


def _bumps(x: Floats, centres: Floats) -> Floats:
    distance = x @ (-6 * centres.T)
    distance += 3 * np.sum(x**2, axis=1)[:, None]
    distance += 3 * np.sum(centres**2, axis=1)
    np.sqrt(np.abs(distance, out=distance), out=distance)
    decay = np.exp(-distance)
    distance += 1
    return np.multiply(distance, decay, out=distance)


# Each of the main columns as one number: its main effect on the outcome.
#
# A category, a date or a number with missing values is spread over many inputs, along none of which
# a curve or a threshold in it can be seen. On the scale of their effects, a few columns make a
# small space in which near rows have like outcomes, whatever joins the columns together.

_MAX_COLUMNS, _MAX_INTERACTING = 10, 5
# Of a number's bumps, in standard deviations.
_KNOTS, _WIDTH = np.linspace(-2.1, 2.1, 7)[:, None], 0.6
_MAX_ADDITIVE_ROWS = 30_000
_DIFFUSE, _WEIGHT_OF_THE_INDEX = 0.15, 3.0
_MIN_LEVEL_ROWS, _FAINT_T = 10, 1.5


@dataclass(frozen=True, eq=False)
class Effects(Constant):
    """Each feature is a sum of terms, given with their coefficients."""

    sums: tuple[dict[Term, Floats], ...]

    def __call__(self, points: Points) -> Floats:
        values = np.zeros((len(self.sums), len(points)))
        for row, terms in zip(values, self.sums, strict=True):
            for term, beta in terms.items():
                if term.levels is None:
                    row += term.basis(points) @ beta
                else:
                    row += np.append(beta, 0.0)[term.levels(points)]
        return values.T

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), len(self.sums)))


def column_effects(smoother: Smoother, training: Training) -> Effects:
    """From an additive fit. An input may matter only with others, so such ones come as they are."""
    inputs, sample = smoother.inputs, training.labeled
    importance, interacting = _importance(smoother)
    ranked = sorted(importance, key=lambda name: -importance[name])[:_MAX_COLUMNS]
    groups = [terms for name in ranked if (terms := _additive_terms(smoother, name))]
    additive = Smoother(
        thinned(training, min(len(sample), _MAX_ADDITIVE_ROWS)),
        inputs,
        Link(*outcome_scale(sample.y, sample.weight)),
    )
    additive.refit({term: State() for terms in groups for term in terms})
    sums = [{term: _placing(additive, term) for term in terms} for terms in groups]

    lines, total = Term((inputs.dense,), SHARED), sum(importance.values())
    is_diffuse = sum(importance[name] for name in ranked) < (1 - _DIFFUSE) * total
    if is_diffuse and lines in smoother.terms:
        # Many small effects may bend together, too faintly for their direction to be found.
        slopes, points = smoother.terms[lines].coefficients, additive.points
        spread = np.sqrt(Effects(tuple(sums))(points).var(axis=0).sum())
        index = (inputs.dense(points) @ slopes).std() or np.inf
        sums.append({lines: slopes * _WEIGHT_OF_THE_INDEX * spread / index})

    def rank(j: int) -> tuple[float, float]:
        # The inputs of one product tie, and the columns' order must not decide between them.
        return -float(np.float32(interacting[j])), -importance[inputs.names[j]]

    for j in sorted(interacting, key=rank)[:_MAX_INTERACTING]:
        size = np.sqrt(interacting[j] * additive.noise / len(sample))
        sums.append({Term.line(j): np.array([size])})
    return Effects(tuple(sums))


def _placing(additive: Smoother, term: Term) -> Floats:
    """The term's coefficients, but none for rare levels unless those may confound.

    A rare level's effect places its rows by their outcomes, so the kernel stretches it. That
    undoes its shrinkage, which is worth the noise only if the shrinkage biases the estimate.
    """
    coefficients = additive.terms[term].coefficients
    if term.levels is None:
        return coefficients
    is_rare = term.levels.counts(additive.points) < _MIN_LEVEL_ROWS
    of_rare = (coefficients * is_rare)[term.levels(additive.points)]
    may_confound = goes_with_treatment(additive, of_rare, _FAINT_T)
    return coefficients if may_confound else coefficients * ~is_rare


def _importance(smoother: Smoother) -> tuple[dict[Hashable, float], dict[int, float]]:
    """Roughly the sum of the t² of each column's terms, and of each input's interactions."""
    inputs, layout = smoother.inputs, smoother.layout
    names = inputs.names
    importance: dict[Hashable, float] = defaultdict(float)
    interacting: dict[int, float] = defaultdict(float)
    for term, energy in smoother.energies().items():
        if term.kind == "lines" and isinstance(term.basis, Columns):
            for j, t2 in zip(term.basis.indices, energy.tolist(), strict=True):
                if j != DOSE:
                    importance[names[j]] += t2
        used = [j for j in term.columns if j != DOSE]
        for j in used:
            importance[names[j]] += energy.sum()
            if len(used) > 1:
                even = inputs.even(j)
                interacting[j if even is None else even] += energy.sum()
    for term, state in smoother.terms.items():
        if term.levels is not None:
            rows = smoother.gram.precision.sum() / len(term.levels)
            energy = state.coefficients @ state.coefficients * rows / smoother.noise
            importance[layout.coded[term.levels.column].name] += energy
    return importance, interacting


def _additive_terms(smoother: Smoother, name: Hashable) -> list[Term]:
    inputs, layout = smoother.inputs, smoother.layout
    lines = [j for j in (*inputs.lines, *inputs.directions) if inputs.names[j] == name]
    terms = [Term((Columns(tuple(lines)),), kind="lines")] if lines else []
    for j in sorted(set(lines).intersection(inputs.numbers)):
        terms.append(Term((Radial(Columns((j,)), _KNOTS, _WIDTH),), kind="curve"))
    for levels in smoother.levels:
        term, covariate = Term(levels=levels, kind="levels"), layout.coded[levels.column]
        if covariate.name == name and (covariate.shown or term in smoother.terms):
            terms.append(term)
    return terms


# Whether what predicts the outcome also tells the arms, the doses or the two samples apart.

_MIN_T = 2.5
_UNLABELED_ROWS = 2_000


def is_confounded(smoother: Smoother, training: Training) -> bool:
    """If not, as in a trial with random labels, what the regression misses biases nothing."""
    states = smoother.intercepts | smoother.terms
    shared = {
        term: state.coefficients
        for term, state in states.items()
        if term.modifier == SHARED and term.kind and DOSE not in term.columns
    }
    if not shared:
        return False
    is_shared = np.array([term in shared for term in states])[smoother.gram.owner]
    baseline = smoother.gram.combine(smoother.coefficients * is_shared)
    # Predictions go with the treatment by responding to it, which confounds nothing.
    if training.layout.covariates and goes_with_treatment(smoother, baseline):
        return True
    others = training.unlabeled_samples
    if training.kappa == 1 or not any(map(len, others)):
        return False
    values, weights = [baseline], [smoother.sampling_weight]
    unit = np.concatenate([sample.weight for sample in others]).mean() or 1.0
    for sample in others:
        some = sample.take(slice(None, None, len(sample) * len(others) // _UNLABELED_ROWS + 1))
        values.append(by_modifier(smoother.inputs, shared, some.points)[SHARED])
        weights.append(some.weight / unit)
    is_labeled = (np.arange(sum(map(len, values))) < len(baseline)).astype(float)
    return _go_together(np.concatenate(values), is_labeled, np.concatenate(weights))


def goes_with_treatment(smoother: Smoother, values: Floats, least_t: float = _MIN_T) -> bool:
    """`values` has one for each of the smoother's rows."""
    return any(_go_together(values, d, smoother.weight, least_t) for d in smoother.modifiers[1:])


def _go_together(left: Floats, right: Floats, weight: Floats, least_t: float = _MIN_T) -> bool:
    left, right = (values - np.average(values, weights=weight) for values in (left, right))
    products = weight * left * right
    return bool(abs(products.sum()) > least_t * np.linalg.norm(products))
