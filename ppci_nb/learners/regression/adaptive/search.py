"""The loop that grows the model: propose terms from the residuals, admit the clear ones, refit."""

from dataclasses import replace

import numpy as np

from ppci_nb.data.points import spaced
from ppci_nb.learners.features.inputs import Inputs
from ppci_nb.learners.features.training import InnerFold, Training
from ppci_nb.learners.regression.adaptive import families
from ppci_nb.learners.regression.adaptive.candidates import Proposer
from ppci_nb.learners.regression.adaptive.links import Link
from ppci_nb.learners.regression.adaptive.pursuit import index_terms
from ppci_nb.learners.regression.adaptive.selection import choose
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.steps import recut
from ppci_nb.learners.regression.adaptive.terms import Term

# Strong terms are found on a few rows, which is quick, and faint ones on many.
_STAGE_ROWS = (4_000, 250_000)
_ROUNDS = 8
# A round that clears its hurdles by less than this log Bayes factor in all is the last.
_MIN_GAIN = 5.0
_MIN_DF = 0.4
_MIN_ROUGHNESS = 0.02
_MIN_SEEN_SHARE = 0.7
_MAX_TREE_INPUTS = 12


def search(training: Training, seed: int) -> tuple[Smoother, list[int]]:
    """The fit on all the rows, and the inputs along which it still misses something, if any."""
    inputs, rng = Inputs.fit(training.layout, training.labeled.points), np.random.default_rng(seed)
    rows = len(training.labeled)
    smoother: Smoother | None = None
    likeliest: list[int] = []
    is_rough = False
    for size in [*(size for size in _STAGE_ROWS if 1.5 * size < rows), rows]:
        earlier = smoother
        smoother = _first_fit(thinned(training, size), inputs, earlier)
        # More rows reveal nothing that matters if most of the estimate's noise is not theirs.
        is_futile = earlier is not None and earlier.seen_share < _MIN_SEEN_SHARE
        has_levels = any(term.levels for term in smoother.terms)
        if size > 1.5 * _STAGE_ROWS[-1]:
            is_rough = is_rough or not is_futile  # Only trees look at all of so many rows.
        elif has_levels or not is_futile:
            likeliest, is_rough = _grow(smoother, rng, is_first=earlier is None)
    assert smoother is not None
    return smoother, likeliest if is_rough else []


def thinned(training: Training, rows: int) -> Training:
    share = rows / len(training.labeled)
    if share == 1:
        return training
    samples = (inner_fold.labeled for inner_fold in training.inner_folds)
    fewer = (InnerFold(own.take(spaced(len(own), round(share * len(own))))) for own in samples)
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
        wider = {own.column: own for own in smoother.levels}
        terms = {}
        for term, state in earlier.terms.items():
            if term.levels is None:
                terms[term] = state
            else:
                terms[replace(term, levels=wider[term.levels.column])] = State(state.variance)
        smoother.refit(terms)
    # The values of a number get effects of their own only once its curves have had their turn.
    levels = [own for own in smoother.levels if not training.layout.coded[own.column].may_be_ids]
    if found := families.level_effects(smoother, levels):
        smoother.refit(smoother.terms | dict.fromkeys(found, State()))
    if smoother.reweigh():
        smoother.refit(smoother.terms)
    return smoother


def _grow(smoother: Smoother, rng: np.random.Generator, is_first: bool) -> tuple[list[int], bool]:
    """Returns the inputs that matter most, and whether a pattern seems to be left."""
    if not smoother.inputs.source and not smoother.layout.continuous:
        return [], False
    proposer = Proposer(smoother, rng)
    indices = index_terms(smoother, proposer.knots) if is_first else {}
    tried: set[Term] = set()
    for turn in range(_ROUNDS):
        # Until the strongest single terms are in, they would pass for any family or surface.
        is_settled = turn > 0 or not is_first
        added, gain = choose(smoother, proposer.propose(is_settled) | indices)
        supported = families.supported(proposer) if is_settled else []
        dense = {term: State() for term in supported if term not in tried}
        tried.update(dense)
        if added or dense:
            kept = _useful(smoother)
            if any(term.kind == "pairs" for term in dense):  # It includes the one before.
                kept = {term: state for term, state in kept.items() if term.kind != "pairs"}
            smoother.refit(kept | added | dense)
            if smoother.reweigh() or any(term.kind == "step" for term in added):
                smoother.refit(_useful(smoother))
        if is_settled and not dense and gain < _MIN_GAIN:
            is_rough = proposer.roughness() * smoother.seen_share > _MIN_ROUGHNESS
            return proposer.likeliest(_MAX_TREE_INPUTS), is_rough
    return proposer.likeliest(_MAX_TREE_INPUTS), True


def _useful(smoother: Smoother) -> dict[Term, State]:
    """The terms that have not shrunk to nothing, with their thresholds brought up to date."""
    kept = {}
    for term, state in smoother.terms.items():
        # By chance alone, a family of k features takes about √k degrees of freedom.
        least = _MIN_DF if term.is_sparse else 0.8 * len(state.coefficients) ** 0.5
        if term.kind in ("lines", "pairs") or state.freedom >= least:
            kept[recut(smoother, term) if term.is_sparse else term] = state
    return kept
