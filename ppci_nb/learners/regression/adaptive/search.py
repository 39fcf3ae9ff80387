"""The loop that grows the model: propose terms from the residuals, admit the clear ones, refit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb import progress
from ppci_nb.arrays import Floats
from ppci_nb.data.points import spaced
from ppci_nb.learners.features.bases import Columns, Pairs, Spline, Step
from ppci_nb.learners.features.inputs import Inputs
from ppci_nb.learners.features.training import InnerFold, Training, cluster_sums
from ppci_nb.learners.regression.adaptive import families
from ppci_nb.learners.regression.adaptive.candidates import Proposer
from ppci_nb.learners.regression.adaptive.directions import Directions
from ppci_nb.learners.regression.adaptive.smoother import EXACT, Smoother, State
from ppci_nb.learners.regression.adaptive.terms import Link, Term

# Strong terms are found on a few rows, which is quick, and faint ones on many.
_STAGE_ROWS = (4_000, 250_000)
_ROUNDS = 8
# A round that clears its thresholds by less than this log Bayes factor in all is the last.
_MIN_GAIN, _LITTLE_GAIN = 5.0, 20.0
_MIN_DF = 0.4
_MIN_ROUGHNESS = 0.02
_MIN_SEEN_SHARE, _MIN_SEEN_IF_HUNGRY = 0.7, 0.25
_MAX_TREE_INPUTS, _FEW_PAIRED = 12, 32


@dataclass(frozen=True, eq=False)
class Found:
    smoother: Smoother
    directions: Directions
    likeliest: list[int]
    """The inputs that matter most."""
    is_rough: bool
    """Whether a pattern seems to be left in them."""


def search(training: Training) -> Found:
    """The fit on all the rows."""
    inputs = Inputs.fit(training.layout, training.labeled.points)
    rows = len(training.labeled)
    first, *later = [*(size for size in _STAGE_ROWS if 1.5 * size < rows), rows]
    some = thinned(training, first)
    smoother = _first_fit(some, inputs, None)
    found = _grow(some, smoother, Directions(smoother), is_first=True)
    for size in later:
        # More rows reveal nothing that matters if most of the estimate's noise is not theirs.
        is_futile = found.smoother.seen_share < _MIN_SEEN_SHARE
        # Levels and directions have many coefficients, and so gain from them for longer.
        is_hungry = _is_hungry(found) and found.smoother.seen_share > _MIN_SEEN_IF_HUNGRY
        some = thinned(training, size)
        smoother = _first_fit(some, found.smoother.inputs, found.smoother)
        found = replace(found, smoother=smoother)
        if smoother.noise < EXACT:
            continue
        if size > 1.5 * _STAGE_ROWS[-1]:  # Only trees look at all of so many rows.
            found = replace(found, is_rough=found.is_rough or not is_futile)
        elif is_hungry or not is_futile:
            directions = found.directions.refined(smoother)
            smoother = _along(some, smoother, directions)
            found = _grow(some, smoother, directions, is_first=False)
    return found


def _is_hungry(found: Found) -> bool:
    return bool(found.directions.of_outcome) or any(term.levels for term in found.smoother.terms)


def thinned(training: Training, rows: int) -> Training:
    share = rows / len(training.labeled)
    if share == 1:
        return training
    samples = (inner_fold.labeled for inner_fold in training.inner_folds)
    fewer = (
        InnerFold(sample.take(spaced(len(sample), round(share * len(sample)))))
        for sample in samples
    )
    return replace(
        training, inner_folds=tuple(fewer), unseen_variance=share * training.unseen_variance
    )


def _first_fit(training: Training, inputs: Inputs, earlier: Smoother | None) -> Smoother:
    """Lines and levels, or the terms that fewer rows have found."""
    smoother = Smoother(training, inputs, Link.of(training))
    if earlier is None:
        smoother.refit(dict.fromkeys(families.first_terms(smoother), State()))
    else:
        smoother.intercepts, smoother.noise = earlier.intercepts, earlier.noise
        wider = {category.column: category for category in smoother.levels}
        terms = {}
        for term, state in earlier.terms.items():
            if term.levels is None:
                terms[term] = state
            else:
                terms[replace(term, levels=wider[term.levels.column])] = State(state.variance)
        smoother.refit(terms)
    # The values of a number get an effect each only once its curves have had their turn.
    levels = [
        category
        for category in smoother.levels
        if not training.layout.coded[category.column].may_be_ids
    ]
    if found := families.level_effects(smoother, levels):
        smoother.refit(smoother.terms | dict.fromkeys(found, State()))
    if smoother.reweigh():
        smoother.refit(smoother.terms)
    return smoother


def _along(training: Training, smoother: Smoother, directions: Directions) -> Smoother:
    """With the outcome's directions as inputs, and a line and a curve in each."""
    if not directions.of_outcome:
        return smoother
    inputs = smoother.inputs.along(directions.coefficients, smoother.points)
    wider = Smoother(training, inputs, smoother.link)
    wider.intercepts, wider.noise, wider.weight = (
        smoother.intercepts,
        smoother.noise,
        smoother.weight,
    )
    wider.levels, terms = smoother.levels, dict(smoother.terms)
    for j, ridge in zip(inputs.directions, directions.of_outcome, strict=True):
        if j not in smoother.inputs.directions:
            curve = Spline.fit(Columns((j,)), wider.points, len(ridge.knots) + 3)
            for term in (Term.line(j), Term((curve,), kind="curve", columns=(j,))):
                terms[replace(term, modifier=ridge.modifier)] = State()
    wider.refit(terms)
    wider.refit(_useful(wider))
    return wider


def _grow(
    training: Training,
    smoother: Smoother,
    directions: Directions,
    is_first: bool,
) -> Found:
    if not smoother.inputs.source and not smoother.layout.continuous:
        return Found(smoother, directions, [], False)
    proposer = Proposer(smoother)
    tried: set[Term] = set()
    has_looked = bool(directions.of_outcome) or any(term.kind == "pairs" for term in smoother.terms)
    for turn in range(_ROUNDS):
        progress.checkpoint()
        if smoother.noise < EXACT:
            return Found(smoother, directions, [], False)
        added, margins = choose(smoother, proposer.propose())
        # Until the strongest single terms are in, they would pass for any family.
        is_settled = turn > 0 or not is_first or not added
        rival = 2 * max(margins, default=0.0)  # As a χ².
        # Pairs make every later round dear, so they wait while single terms gain more.
        is_late = sum(margins) < _LITTLE_GAIN or turn >= _ROUNDS - 2
        supported = (
            families.supported(proposer, 0 if is_late else sum(margins)) if is_settled else []
        )
        dense = {term: State() for term in supported if term not in tried}
        is_time = rival < 2 * _MIN_GAIN or any(term.kind == "pairs" for term in dense)
        # A strong direction is sought at once, and a faint one when little else is left.
        if is_settled and not has_looked and (is_time or turn in (0, 1, _ROUNDS - 3)):
            has_looked = is_time
            if directions.find(smoother, 0.0 if has_looked else rival):
                smoother, has_looked = _along(training, smoother, directions), True
                # Among few inputs, a quadratic of any rank looks like some directions.
                _admit(
                    smoother, {term: state for term, state in dense.items() if _are_few_pairs(term)}
                )
                proposer = Proposer(smoother)
                continue
        tried.update(dense)
        _admit(smoother, added | dense)
        if is_settled and not dense and sum(margins) < _MIN_GAIN:
            break
    else:
        proposer.propose()  # Its leads are a round old, or of an earlier smoother.
    is_rough = proposer.roughness() * smoother.seen_share > _MIN_ROUGHNESS
    return Found(smoother, directions, proposer.likeliest(_MAX_TREE_INPUTS), is_rough)


def _are_few_pairs(term: Term) -> bool:
    return isinstance(term.basis, Pairs) and len(term.basis.indices) <= _FEW_PAIRED


def _admit(smoother: Smoother, terms: Mapping[Term, State]) -> None:
    if not terms:
        return
    kept = _useful(smoother)
    if any(term.kind == "pairs" for term in terms):  # It includes the one before.
        kept = {term: state for term, state in kept.items() if term.kind != "pairs"}
    smoother.refit(kept | dict(terms))
    has_cuts = any(term.kind == "step" for term in terms) and not smoother.is_large
    if smoother.reweigh() or has_cuts:
        smoother.refit(_useful(smoother))


def _useful(smoother: Smoother) -> dict[Term, State]:
    """The terms that have not shrunk to nothing, with their steps' cuts brought up to date."""
    kept = {}
    for term, state in smoother.terms.items():
        # From noise alone, a family of k features takes about √k degrees of freedom.
        least = _MIN_DF if term.is_sparse else 0.8 * len(state.coefficients) ** 0.5
        if term.kind in ("lines", "pairs") or state.df >= least:
            kept[recut(smoother, term) if term.is_sparse else term] = state
    return kept


# Decide which proposed terms join a smoother, by their approximate Bayes factors.

_FINALISTS = 16
_SAMPLE_ROWS = 2_000
# Prior variances to try, as ratios of signal to noise along a term's leading feature.
_SIGNALS = 4.0 ** np.arange(-1, 9)


@dataclass(frozen=True, eq=False)
class _Entrant:
    term: Term
    threshold: float
    ceiling: float
    agreement: Floats
    """The log likelihood's gradient in each of its coefficients."""
    sizes: Floats
    """Its curvature in each, if no other term could adjust."""


def choose(
    smoother: Smoother, thresholds: Mapping[Term, float]
) -> tuple[dict[Term, State], list[float]]:
    """The terms whose log Bayes factors clear their thresholds, and by how much each.

    They are taken greedily, each time allowing for the present terms and for those already taken.
    """
    finalists = _finalists(smoother, _entrants(smoother, thresholds))
    if not finalists:
        return {}, []
    x = np.vstack([smoother.gram.features(entrant.term) for entrant in finalists])
    new, contest = smoother.unexplained(x), _Contest(finalists)
    joint = (x * smoother.gram.precision) @ new.T / smoother.noise
    agreement, noisiness = contest.agreement, np.sqrt(_excess_scatter(smoother, new))
    taken: dict[Term, State] = {}
    cleared: list[float] = []
    while True:
        margins, variances = contest.margins(agreement / noisiness, np.diag(joint))
        best = int(margins.argmax())
        if not margins[best] > 0:
            return taken, cleared
        taken[finalists[best].term] = State(variances[best])
        cleared.append(float(margins[best]))
        contest.thresholds[best], of_best = np.inf, contest.owner == best
        # Once it is in, its penalty may be weaker than the best on the grid.
        inner = joint[np.ix_(of_best, of_best)] + np.eye(of_best.sum()) / (4 * variances[best])
        slopes = np.linalg.solve(inner, joint[of_best])
        agreement, joint = (
            agreement - agreement[of_best] @ slopes,
            joint - joint[:, of_best] @ slopes,
        )


def _entrants(smoother: Smoother, thresholds: Mapping[Term, float]) -> list[_Entrant]:
    """Each term under the modifier that suits the residuals best, of those that it lacks."""
    scores = smoother.modifiers * (smoother.score / smoother.noise)
    precisions = smoother.modifiers**2 * (smoother.gram.precision / smoother.noise)
    scores, precisions = (part.astype(smoother.gram.x.dtype) for part in (scores, precisions))
    entrants = []
    for term, threshold in thresholds.items():
        x = smoother.gram.features(term, modified=False)
        agreement = (scores @ x.T).astype(float)
        sizes = (precisions @ np.square(x).T).astype(float)
        fit = np.sum(agreement**2, axis=1) / (sizes.sum(axis=1) + 1e-300)
        # Rounding must not decide between modifiers that fit alike.
        for k in np.argsort(-fit.astype(np.float32), kind="stable").tolist() if len(x) else ():
            if (option := replace(term, modifier=k)) not in smoother.terms:
                ceiling = smoother.ceiling(term)
                entrants.append(_Entrant(option, threshold, ceiling, agreement[k], sizes[k]))
                break
    return entrants


def _finalists(smoother: Smoother, entrants: list[_Entrant]) -> list[_Entrant]:
    """The few that look best. How much of each is new is judged roughly, on some of the rows."""
    if not entrants:
        return []
    gram, rows = smoother.gram, slice(None, None, len(smoother.y) // _SAMPLE_ROWS + 1)
    root = np.sqrt(gram.precision[rows], dtype=np.float32)
    x = np.vstack(
        [gram.features(entrant.term, rows=rows) for entrant in entrants], dtype=np.float32
    )
    x *= root
    overlap = smoother.posterior.root.astype(np.float32) @ (
        gram.x[:, rows].astype(np.float32, copy=False) @ (x * root).T
    )
    thinning = gram.precision.sum() / (float(root @ root) + 1e-300)
    sizes = np.einsum("ij,ij->i", x, x).astype(float) * smoother.noise / thinning
    new = 1 - np.sum(overlap**2, axis=0) / (sizes + 1e-300)
    contest = _Contest(entrants)
    margins = contest.margins(contest.agreement, contest.sizes * new.clip(min=0.02))[0]
    best = np.argsort(-margins, kind="stable")[:_FINALISTS]
    return [entrants[i] for i in np.sort(best) if margins[i] > -1]


def _excess_scatter(smoother: Smoother, features: Floats) -> Floats:
    """How far each feature's score is noisier than the model says, as with outliers or clusters."""
    squares, score, precision = np.square(features), smoother.score, smoother.gram.precision
    size = squares @ precision + 1e-300
    if smoother.cluster is None:
        scatter = squares @ score**2
    else:
        scatter = np.sum(cluster_sums((features * score).T, smoother.cluster) ** 2, axis=0)
    # A strong effect scatters the scores too. Against the slope of all the others, a few rows that
    # agree are believed, and one wild row is not.
    for j in np.flatnonzero(scatter > 2 * smoother.noise * size):
        both = np.column_stack([features[j] * score, squares[j] * precision])
        scores, sizes = cluster_sums(both, smoother.cluster).T
        slopes = (scores.sum() - scores) / (1.001 * size[j] - sizes)
        scatter[j] = min(scatter[j], np.sum((scores - sizes * slopes) ** 2))
    return np.maximum(scatter / (smoother.noise * size), 1.0)


class _Contest:
    """The features of each term are taken to be uncorrelated, as a spline's are."""

    def __init__(self, entrants: Sequence[_Entrant]) -> None:
        widths = [len(entrant.sizes) for entrant in entrants]
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.thresholds = np.array([entrant.threshold for entrant in entrants])
        self.agreement = np.concatenate([entrant.agreement for entrant in entrants])
        self.sizes = np.concatenate([entrant.sizes for entrant in entrants])
        self._starts = np.cumsum(widths) - widths
        leading = np.maximum.reduceat(self.sizes, self._starts)
        ceilings = [entrant.ceiling for entrant in entrants]
        self._variances = np.minimum(_SIGNALS[:, None] / np.maximum(leading, 1e-12), ceilings)

    def margins(self, agreement: Floats, information: Floats) -> tuple[Floats, Floats]:
        """Each term's log Bayes factor less its threshold, and the prior variance that gives it."""
        priors = self._variances[:, self.owner]
        signal = priors * np.maximum(information, 1e-9 * self.sizes + 1e-12)
        fit = agreement**2 * priors / (1 + signal)
        factors = np.add.reduceat(fit - np.log1p(signal), self._starts, axis=1) / 2
        best, terms = factors.argmax(axis=0), np.arange(len(self.thresholds))
        return factors[best, terms] - self.thresholds, self._variances[best, terms]


# Place exactly the steps' cuts that were found among coarse bins.

_MIN_ROWS = 10


def recut(smoother: Smoother, term: Term) -> Term:
    """The term with each step's cut moved to its posterior mean, given the rest of the fit."""
    factors = list(term.factors)
    for place, step in enumerate(term.factors):
        if not isinstance(step, Step):
            continue
        height = smoother.terms[term].coefficients @ smoother.gram.features(term.without(place))
        z = smoother.points.z[:, step.column]
        without = smoother.eta - height * ((z > step.cut) == step.above)
        gain = smoother.log_likelihood(without + height) - smoother.log_likelihood(without)
        rows = np.flatnonzero(height)
        rows = rows[np.argsort(z[rows])]
        z, below = z[rows], np.cumsum(gain[rows])[:-1]
        breaks = np.flatnonzero(np.diff(z) > 0)
        breaks = breaks[np.minimum(len(z) - 1 - breaks, breaks + 1) >= _MIN_ROWS]
        if len(breaks):
            fits = -below[breaks] if step.above else below[breaks]
            cut = np.average((z[breaks] + z[breaks + 1]) / 2, weights=np.exp(fits - fits.max()))
            factors[place] = replace(step, cut=float(cut))
    return replace(term, factors=tuple(factors))
