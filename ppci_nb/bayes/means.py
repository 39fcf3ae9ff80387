"""The raw means under each draw of the regression and of the Dirichlet weights.

Sums have the shape (draws, raw means + 1), with the sum of the weights last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.bayes.scores import Drawn, DrawnScores, drawn_scores
from ppci_nb.core.design import Design
from ppci_nb.core.heldout import Stratum
from ppci_nb.core.means import Targeted, sampled_sums
from ppci_nb.core.scores import Fluctuation
from ppci_nb.core.sums import Sums
from ppci_nb.core.targeting import ScoreRows, solve_steps
from ppci_nb.learners.regression.draws import BLOCK_ROWS

# Each Newton step evaluates every draw again.
_SOLVED = 1e-9
Advance = Callable[[int], None]


def drawn_means(
    fits: Sequence[Targeted], draws: Sequence[Drawn], sums: Sums | None, advance: Advance
) -> tuple[Floats, Floats]:
    """The corrected and the plug-in raw means of designs that share their rows, side by side."""
    sampling, labeled, unlabeled = fits[0].held.design.sampling, [], []
    for fit, drawn in zip(fits, draws, strict=True):
        held = fit.held
        moving = None if held.design.method == "ee" else _targeted(fit, drawn, advance)
        labeled.append(_sums(fit, held.labeled, drawn, moving, advance))
        if held.unlabeled is not None:
            unlabeled.append(_sums(fit, held.unlabeled, drawn, moving, advance))
    weighted, plug_in, correction = _side_by_side(labeled)
    others, others_plug_in = weighted, plug_in
    if sums is not None:
        others, others_plug_in, _ = _side_by_side(unlabeled)
        others, others_plug_in = _of_all_rows(others, others_plug_in, fits, sums, draws[0])
    plug_ins = (summed[:, :-1] / summed[:, -1:] for summed in (plug_in, others_plug_in))
    return sampling.reweighted(correction[:, :-1], weighted, others), sampling.plug_in(*plug_ins)


def _side_by_side(sums: Sequence[Floats]) -> Floats:
    return np.concatenate([*(one[..., :-1] for one in sums), sums[0][..., -1:]], axis=-1)


def _sums(
    fit: Targeted, stratum: Stratum, drawn: Drawn, moving: Fluctuation | None, advance: Advance
) -> Floats:
    """Three sums: of m(X, γ*) under the masses; of m(X, γ) without; of α (Y − γ) under them."""
    design = fit.held.design
    sums = np.zeros((3, len(drawn.keys), design.raw_means + 1))
    for scores in drawn_scores(fit, stratum, drawn):
        unmoved = scores.effects(scores.update())
        effects = unmoved if moving is None else scores.effects(scores.update(moving))
        denominator, masses = scores.sample.contrast.denominator, scores.masses
        sums[0] += _summed(design, scores, masses, effects, denominator)
        sums[1] += _summed(design, scores, np.ones_like(masses), unmoved, denominator)
        if stratum is fit.held.labeled and moving is None:
            residual = scores.sample.y - scores.fitted(scores.update())
            corrections = scores.in_own_component(scores.residual_weight * residual)
            sums[2] += _summed(design, scores, masses, corrections, 0 * denominator)
        advance(len(scores.rows))
    return sums


def _summed(
    design: Design, scores: DrawnScores, masses: Floats, values: Floats, denominator: Floats
) -> Floats:
    """Of `values`, (draws, n, C), and the denominator, under `masses`, (draws, n)."""
    sample = scores.sample
    by_group = np.eye(design.groups)[sample.group] * sample.weight[:, None]
    sums = [(masses * column) @ by_group for column in (*np.moveaxis(values, -1, 0), denominator)]
    return np.column_stack(
        [np.stack(sums, axis=-1).reshape(len(masses), -1), masses @ sample.weight]
    )


def _targeted(fit: Targeted, drawn: Drawn, advance: Advance) -> Fluctuation:
    """Each draw's ε, at which the sum of mass × α (Y − γ*) is zero."""
    held, labeled = fit.held, fit.held.labeled
    part = held.part(labeled)

    def rows() -> Iterator[ScoreRows]:
        for scores in drawn_scores(fit, labeled, drawn):
            weight = scores.masses * scores.sample.weight * scores.residual_weight
            fitted = scores.fitted(scores.update())
            yield ScoreRows(scores.sample.y, fitted, scores.riesz, weight, part[scores.rows])
            advance(0)

    typical = float(np.abs(labeled.riesz).mean())
    return solve_steps(
        held.design.link, held.design.parts, rows, typical, (len(drawn.keys),), _SOLVED
    )


def _of_all_rows(
    weighted: Floats, plug_in: Floats, fits: Sequence[Targeted], sums: Sums, drawn: Drawn
) -> tuple[Floats, Floats]:
    """From sums over the sample of the unlabeled rows to all of them, as in a two-phase survey.

    Every row adds its cross-fitted score, which `sums` holds. The sample adds each draw's
    difference from that score, weighted up.
    """
    design, stratum = fits[0].held.design, fits[0].held.unlabeled
    assert stratum is not None and design.study.unlabeled is not None
    factor = design.study.unlabeled.size / len(stratum.sample)
    if factor == 1:
        return weighted, plug_in
    values, sampled = sampled_sums(fits)
    values = stratum.sample.weight[:, None] * np.column_stack([values, np.ones(len(values))])
    inside = sum(
        scores.masses @ values[scores.rows] for scores in drawn_scores(fits[0], stratum, drawn)
    )
    outside = _beyond_sample(design, sums, sampled, drawn)
    return inside + outside + factor * (weighted - inside), sums.total + factor * (
        plug_in - sampled.total
    )


def _beyond_sample(design: Design, every: Sums, sampled: Sums, drawn: Drawn) -> Floats:
    """The other rows' sum under their masses: a normal with the same mean and covariance.

    A unit that has labeled or sampled rows too, for any response, keeps its own mass.
    """
    mean, exact = every.total - sampled.total, np.zeros((len(drawn.keys), len(every.total)))
    whole, sample = (
        s.rows.by_key if s.rows.by_cluster is None else s.rows.by_cluster for s in (every, sampled)
    )
    if whole is None or sample is None:
        covariance = every.rows.covariance - sampled.rows.covariance
    else:
        rest, labeled = whole.sub(sample, fill_value=0.0), design.units(design.study.labeled, True)
        met = rest.index.isin(sample.index) | rest.index.isin(labeled) | design.keys_rows
        units, shared, others = (
            rest.index[met].to_numpy(),
            rest[met].to_numpy(),
            rest[~met].to_numpy(),
        )
        for start in range(0, len(units), BLOCK_ROWS):
            some = slice(start, start + BLOCK_ROWS)
            exact += drawn.masses(units[some]) @ shared[some]
        mean, covariance = others.sum(axis=0), others.T @ others
    size = np.sqrt(np.diag(covariance).clip(min=0)) + 1e-150
    spread, axes = np.linalg.eigh(covariance / np.outer(size, size))
    # The symmetric root of the correlations varies smoothly with rounding in the sums.
    root = (axes * np.sqrt(np.where(spread > 1e-12, spread, 0.0)) @ axes.T) * size
    return exact + mean + np.random.default_rng(drawn.keys[0]).standard_normal(exact.shape) @ root
