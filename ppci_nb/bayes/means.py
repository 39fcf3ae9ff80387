"""The totals of `totals.py` under each draw of the regression and of the Dirichlet weights.

Arrays here have the shape (total, draw). Rows come in pieces, so none is (row, draw).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.bayes.models.draws import BLOCK_ROWS
from ppci_nb.bayes.pieces import Drawn, Piece, pieces
from ppci_nb.inference.heldout import HeldOut, Stratum
from ppci_nb.inference.means import row_values
from ppci_nb.inference.scores import Fluctuation, Update
from ppci_nb.inference.sums import Sums

_MAX_NEWTON_STEPS = 40
_SOLVED = 1e-9


@dataclass(eq=False)
class _Tally:
    """Sums over one side. The last row of each is the sum of the weights."""

    corrected: Floats
    """Under the Dirichlet masses."""
    plug_in: Floats
    """Under the sampling weights alone."""
    correction: Floats


def drawn_totals(
    held: HeldOut,
    updates: Sequence[Update],
    sums: Sums | None,
    drawn: Drawn,
    advance: Callable[[int], None],
) -> tuple[Floats, Floats]:
    """The corrected and the plug-in totals. `advance` hears of each row scored."""
    design, kappa = held.design, held.design.kappa

    def rows_of(stratum: Stratum) -> Iterator[Piece]:
        for piece in pieces(held, stratum, updates, drawn):
            yield piece
            advance(0)

    moving = None if design.method == "ee" else _targeted(held, partial(rows_of, held.labeled))
    labeled = _tally(held, held.labeled, rows_of(held.labeled), moving, advance)
    correction = labeled.correction / labeled.corrected[-1]
    if held.unlabeled is None or sums is None:
        return _mean(labeled.corrected) + correction[:-1], _mean(labeled.plug_in)
    unlabeled = _tally(held, held.unlabeled, rows_of(held.unlabeled), moving, advance)
    _extend_to_all_rows(unlabeled, held, updates, sums, drawn, rows_of(held.unlabeled))
    plug_in = kappa * _mean(labeled.plug_in) + (1 - kappa) * _mean(unlabeled.plug_in)
    if design.one_sample:  # One Dirichlet over all rows, so the labeled share varies too.
        return _mean(labeled.corrected + labeled.correction / kappa + unlabeled.corrected), plug_in
    means = kappa * _mean(labeled.corrected) + (1 - kappa) * _mean(unlabeled.corrected)
    return means + correction[:-1], plug_in


def _mean(sums: Floats) -> Floats:
    return sums[:-1] / sums[-1]


def _tally(
    held: HeldOut,
    stratum: Stratum,
    rows: Iterator[Piece],
    moving: Fluctuation | None,
    advance: Callable[[int], None],
) -> _Tally:
    design, tally = held.design, None
    shape = (design.groups, design.question.components + 1)
    for piece in rows:
        sample, masses = piece.sample, piece.masses
        if tally is None:
            tally = _Tally(*np.zeros((3, shape[0] * shape[1] + 1, masses.shape[1])))
        corrected, plug_in = (a[:-1].reshape(*shape, -1) for a in (tally.corrected, tally.plug_in))
        by_group = (sample.group == np.arange(design.groups)[:, None]) * sample.weight
        for component, coefficient, values, moved in piece.effects(moving):
            plug_in[:, component] += by_group * coefficient @ values
            corrected[:, component] += by_group * coefficient @ (masses * moved)
        plug_in[:, -1] += (by_group @ sample.contrast.denominator)[:, None]
        corrected[:, -1] += by_group * sample.contrast.denominator @ masses
        tally.plug_in[-1] += sample.weight.sum()
        tally.corrected[-1] += sample.weight @ masses
        if stratum is held.labeled and moving is None:
            residuals = masses * (sample.y[:, None] - piece.fitted)
            tally.correction[:-1] += piece.weights(shape) @ residuals
        advance(len(sample))
    assert tally is not None
    return tally


def _targeted(held: HeldOut, rows: Callable[[], Iterator[Piece]]) -> Fluctuation:
    """Each draw's ε, at which the sum of mass × α (Y − γ*) is zero, by guarded Newton steps."""
    design, bounds = held.design, held.design.bounds
    shape = (design.groups, design.question.components)
    steps = np.zeros((shape[0] * shape[1], len(next(rows()).drawn.keys)))
    moving = Fluctuation(steps.reshape(*shape, -1), bounds)
    low, high = np.full_like(steps, -np.inf), np.full_like(steps, np.inf)
    stride = 2 / (np.abs(held.labeled.gather(lambda scores, fold: scores.riesz)).mean() + 1e-300)
    for _ in range(_MAX_NEWTON_STEPS):
        score, fall, size = np.zeros((3, *steps.shape))
        for piece in rows():
            weights, moved = piece.weights(shape), piece.moved(moving)
            rate = piece.masses
            if bounds is not None:
                rate = rate * (moved - bounds[0]) * (bounds[1] - moved) / np.ptp(bounds)
                size += np.abs(weights) @ piece.masses * np.ptp(bounds)
            score += weights @ (piece.masses * (piece.sample.y[:, None] - moved))
            fall += weights * piece.riesz.T @ rate
        newton = np.divide(score, fall, out=np.zeros_like(score), where=fall != 0)
        if bounds is None:
            steps += newton
            break
        unsolved = np.abs(score) > _SOLVED * size
        if not unsolved.any():
            break
        low, high = np.where(score > 0, steps, low), np.where(score > 0, high, steps)
        farthest = np.maximum(stride, np.abs(steps))
        tried = steps + np.clip(newton, -farthest, farthest)
        overshot = ((tried <= low) | (tried >= high)) & np.isfinite(high - low)
        tried[overshot] = (low[overshot] + high[overshot]) / 2
        steps[unsolved] = tried[unsolved]
    return moving


def _extend_to_all_rows(
    tally: _Tally,
    held: HeldOut,
    updates: Sequence[Update],
    sums: Sums,
    drawn: Drawn,
    rows: Iterator[Piece],
) -> None:
    """From the sample of the unlabeled rows to all of them, as in a two-phase survey.

    Every row adds its cross-fitted score, which `sums` holds. The sample adds each draw's
    difference from that score, weighted up.
    """
    stratum, source = held.unlabeled, held.design.study.unlabeled
    assert stratum is not None and source is not None
    if len(stratum.sample) == source.size:
        return
    values = row_values(held.design, stratum, updates)
    sampled = Sums.of(stratum.sample, values, sums.origin)
    weighted = stratum.sample.weight[:, None] * np.column_stack([values, np.ones(len(values))])
    inside = sum(weighted[piece.rows].T @ piece.masses for piece in rows)
    # `Sums` measures values from its origin.
    restore = np.eye(len(sums.total))
    restore[:-1, -1] = sums.origin
    outside = restore @ _beyond_sample(held, sums, sampled, drawn)
    factor = source.size / len(stratum.sample)
    tally.corrected = inside + outside + factor * (tally.corrected - inside)
    difference = tally.plug_in - (restore @ sampled.total)[:, None]
    tally.plug_in = (restore @ sums.total)[:, None] + factor * difference


def _beyond_sample(held: HeldOut, every: Sums, sampled: Sums, drawn: Drawn) -> Floats:
    """The other rows' sum under their masses: a normal with the same mean and covariance.

    A cluster that also has labeled or sampled rows keeps its own mass.
    """
    mean, covariance = every.total - sampled.total, every.squares - sampled.squares
    exact = np.zeros((len(mean), len(drawn.keys)))
    if every.clusters is not None and sampled.clusters is not None:
        rest = every.clusters.sub(sampled.clusters, fill_value=0.0)
        met = rest.index.isin(sampled.clusters.index) | rest.index.isin(held.labeled.sample.cluster)
        units, own, others = rest.index[met].to_numpy(), rest[met].to_numpy(), rest[~met].to_numpy()
        for start in range(0, len(units), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            exact += own[block].T @ drawn.masses(units[block])
        mean, covariance = others.sum(axis=0), others.T @ others
    size = np.sqrt(np.diag(covariance).clip(min=0)) + 1e-150
    spread, axes = np.linalg.eigh(covariance / np.outer(size, size))
    # The symmetric root of the correlations varies smoothly with rounding in the sums.
    root = size[:, None] * (axes * np.sqrt(np.where(spread > 1e-9, spread, 0.0)) @ axes.T)
    normal = np.random.default_rng(drawn.keys[0]).standard_normal(exact.shape)
    return exact + mean[:, None] + root @ normal
