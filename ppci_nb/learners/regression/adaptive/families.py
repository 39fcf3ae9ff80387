"""Dense families: many features under one penalty, for when many things each matter a little.

A search for single terms finds none of these, and yet their confounding adds up. Every input's
line is always in. Each other family is judged whole, by how far its features' mean t² exceeds one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppci_nb.arrays import Reals
from ppci_nb.learners.features.bases import DOSE, Basis, Columns, Pairs, Squares
from ppci_nb.learners.features.inputs import Levels
from ppci_nb.learners.regression.adaptive.candidates import Proposer, pair_t, squared_t, winsorised
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import Term

# Up to this many coefficients, lines for each arm cost so little that they need no test.
_FEW = 150
_MIN_Z = 2.0
# No feature counts for more than this t, so one strong term does not bring in its family.
_MAX_T = 3.0
# With a mean t² closer to one than this, pairs would be shrunk too far to repay their cost.
_MIN_SIGNAL = 0.2
_MIN_BIAS, _MIN_BIAS_Z = 0.4, 2.5
_MAX_SQUARES, MAX_PAIRED = 1_000, 64
_SLOPES_TRIED, _SLOPES_IN_A_ROUND, _ROWS_FOR_A_SLOPE = 24, 3, 10


def first_terms(smoother: Smoother) -> list[Term]:
    inputs, count = smoother.inputs, len(smoother.modifiers)
    modified = range(count if count * len(inputs.lines) <= _FEW else 1)
    terms = [Term((inputs.dense,), k, kind="lines") for k in modified if inputs.lines]
    if smoother.layout.continuous:  # The dose's square; its line is among the intercepts.
        terms.append(Term((Columns((DOSE,)),), 1, kind="lines"))
    return terms


def level_effects(smoother: Smoother, levels: Sequence[Levels]) -> list[Term]:
    """Of the categories whose levels differ."""
    found = (
        _best(smoother, _by_level(smoother, category, [Term()]), len(levels)) for category in levels
    )
    return [term for term in found if term is not None]


def supported(proposer: Proposer, rival: float) -> list[Term]:
    """The families that the residuals call for. Pairs must beat this log Bayes factor."""
    smoother, inputs = proposer.smoother, proposer.smoother.inputs
    levels = smoother.levels
    squared = sorted(set(inputs.numbers).intersection(proposer.likeliest(_MAX_SQUARES)))
    found = [
        _best(smoother, _by_modifier(smoother, "lines", inputs.dense)),
        _best(smoother, _by_modifier(smoother, "lines", Columns(inputs.tails))),
        _best(smoother, _by_modifier(smoother, "lines", Columns(tuple(inputs.differences)))),
        _best(smoother, _by_modifier(smoother, "squares", Squares(tuple(squared)))),
        _more_pairs(proposer, rival),
        *level_effects(smoother, levels),
    ]
    lines = map(Term.line, proposer.likeliest(_SLOPES_TRIED))
    parents = list(dict.fromkeys([*proposer.leads.parents[1 : _SLOPES_TRIED // 2], *lines]))
    for category in (category for category in levels if _may_have_slopes(smoother, category)):
        options = _by_level(smoother, category, parents)
        for _ in range(_SLOPES_IN_A_ROUND):
            if (best := _best(smoother, options, len(levels))) is None:
                break
            found.append(best)
            used = set(best.columns)
            options = {t: z for t, z in options.items() if t != best and used.isdisjoint(t.columns)}
    return [term for term in found if term is not None]


def _may_have_slopes(smoother: Smoother, levels: Levels) -> bool:
    """Whether the levels' main effects are well determined, or they are a category's and large."""
    main = smoother.terms.get(Term(levels=levels))
    if main is not None and main.df > len(levels) / 3:
        return True
    is_number = smoother.layout.coded[levels.column].may_be_ids
    return not is_number and len(smoother.y) > _ROWS_FOR_A_SLOPE * len(levels)


def _best(smoother: Smoother, options: dict[Term, float], categories: int = 1) -> Term | None:
    """The new term with the highest z, if that stands out among so many tests."""
    new = {t: z * smoother.seen_share for t, z in options.items() if t not in smoother.terms}
    if not new:
        return None
    best = max(new, key=lambda term: new[term])
    return best if new[best] > _MIN_Z + np.log(categories * len(new)) / 2 else None


def _by_modifier(smoother: Smoother, kind: str, basis: Basis) -> dict[Term, float]:
    """The z of a family under each modifier."""
    term = Term((basis,), kind=kind)
    if all(replace(term, modifier=k) in smoother.terms for k in range(len(smoother.modifiers))):
        return {}
    x = smoother.gram.features(term)
    if len(x) < 3:
        return {}
    scores, centred = smoother.modifiers * smoother.score, x - x.mean(axis=1, keepdims=True)
    t2 = squared_t(scores @ centred.T, scores**2 @ centred.T**2)
    z = (np.minimum(t2, _MAX_T**2) - 1).sum(axis=1) / np.sqrt(2 * len(x))
    return {replace(term, modifier=k): float(value) for k, value in enumerate(z)}


def _by_level(smoother: Smoother, levels: Levels, parents: Sequence[Term]) -> dict[Term, float]:
    """The z of a coefficient for each level, times each parent."""
    level, score, found = levels(smoother.points), winsorised(smoother.score), {}
    for parent in parents:
        x = smoother.gram.features(parent)[0].astype(float)
        scores = x * score
        scores -= x * x * (scores.sum() / (x @ x + 1e-300))  # What all the levels share is no sign.
        squares = np.bincount(level, squared := scores * scores)
        # Each level's cross-products of different rows, whose mean is zero but for an effect.
        cross = np.bincount(level, scores) ** 2 - squares
        spread = 2 * (squares**2 - np.bincount(level, squared * squared)).clip(min=0)
        scale = 1 / (squares + squares.mean() + 1e-100)
        z = scale @ cross / np.sqrt(scale**2 @ spread + 1e-12)
        found[replace(parent, levels=levels, kind="levels")] = float(z)
    return found


def _more_pairs(proposer: Proposer, rival: float) -> Term | None:
    """All products among the inputs already paired and as many more as show enough signal."""
    smoother = proposer.smoother
    paired = [term.basis for term in smoother.terms]
    present = [j for basis in paired if isinstance(basis, Pairs) for j in basis.indices]
    most = min(MAX_PAIRED, int(np.sqrt(len(smoother.y))))
    ranked = list(dict.fromkeys([*present, *proposer.likeliest(most)]))[:most]
    if len(ranked) <= max(len(present), 2):
        return None
    # Each input less what those before it explain, so that the products are nearly uncorrelated.
    x = smoother.points.z.T[ranked].astype(np.float32)
    root = np.linalg.cholesky((x @ x.T).astype(float) / x.shape[1] + 0.02 * np.eye(len(x)))
    white = np.linalg.inv(root).astype(np.float32) @ x

    def running(by_pair: Reals) -> Reals:
        """Over the new pairs among the first one, two, ... further inputs."""
        return np.tril(by_pair, -1).sum(axis=1)[len(present) :].cumsum()

    t = pair_t(white, smoother.score).clip(-_MAX_T, _MAX_T)
    pairs = running(t != 0)
    sampling_noise = np.sqrt(np.maximum(pairs, 10))
    excess = (running(t**2) - pairs) * smoother.seen_share
    gains = np.where(
        excess > (_MIN_Z + 0.5) * 2**0.5 * sampling_noise, excess - _MIN_SIGNAL * pairs, 0
    )
    # Pairs too faint for that still matter if they also predict the treatment. The bias that they
    # leave, in standard errors, is about the sum of the products of the two t, over √n.
    for arm in smoother.modifiers[1 + (smoother.layout.arms == 2) :]:
        lean = arm - arm.mean()
        of_treatment = pair_t(white, lean - white @ lean / len(lean) @ white)
        cross = np.abs(running(t * of_treatment))
        is_clear = cross > _MIN_BIAS_Z * np.sqrt(running(of_treatment**2).clip(min=10))
        matters = cross * np.sqrt(smoother.seen_share / len(lean)) > _MIN_BIAS
        gains = np.maximum(gains, (cross - _MIN_SIGNAL / 2 * pairs) * (is_clear & matters))
    best = int(gains.argmax())
    count, signal = max(pairs[best], 1), max(excess[best], 0.0)
    if not gains[best] > 0 or (signal - count * np.log1p(signal / count)) / 2 < rival:
        return None
    return Term((Pairs(tuple(ranked[: len(present) + best + 1])),), kind="pairs")
