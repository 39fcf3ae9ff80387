"""From censored times to a response whose mean, given the covariates, is the survival.

With λ the hazard, S the survival, G the chance of being uncensored, R the flag of being at risk and
N that of the event, all at the steps k of a grid,

    Y(t) = S_t − Σ_{k ≤ t} S_t / (S_k G_{k−1}) · (N_k − R_k λ_k)

has the mean P(T > t | X) if either λ or G is right. An event comes before a censoring at its time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.estimation import Solution
from ppci_nb.core.folds import draw_split
from ppci_nb.core.links import Link
from ppci_nb.core.nuisances import extended_layout
from ppci_nb.core.question import PlainMean
from ppci_nb.core.sampling import TwoSamples
from ppci_nb.core.survival.hazards import Exits, relative_risks
from ppci_nb.data.points import Points
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.regression import Regression
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.riesz import RieszLearner

# Every time is a step, unless rows × steps would exceed this.
_CELLS, _FEWEST_STEPS = 20_000_000, 300
_CHUNK_CELLS, _MAX_CUMULATIVE_HAZARD = 500_000, 600.0
LEAST_FOLLOWED = 0.05
"""G is taken for at least this share of its arm's own."""


@dataclass(frozen=True, eq=False)
class Responses:
    """At T times."""

    survival: Floats
    """(n, T): Y(t)."""
    restricted_mean: Floats
    """(n, T): its integral up to t."""
    barely_followed: Floats
    """(T,): the share of the rows whose G is held up by the floor."""

    @classmethod
    def of(
        cls,
        time: Floats,
        happened: Mask,
        arm: Integers,
        weight: Floats,
        at: Floats,
        z: Floats,
        fold: Integers,
        learn: Callable[[Floats], Floats],
    ) -> Responses:
        """`at` ascends. The last three are as for `relative_risks`."""
        grid = _grid(time, at)
        step, weight = np.searchsorted(grid, time), weight / weight.mean()
        is_within, last = step < len(grid), step.clip(max=len(grid) - 1)
        events = Exits(last, happened & is_within, arm, weight, len(grid))
        # A censoring at the last step cuts nothing short.
        losses = Exits(
            last - events.happened, ~happened & (step < len(grid) - 1), arm, weight, len(grid)
        )
        of_event, of_loss = (relative_risks(exits, z, fold, learn) for exits in (events, losses))
        hazard, loss = events.baseline(of_event), _before(losses.baseline(of_loss))
        floor = LEAST_FOLLOWED * np.exp(-_before(losses.baseline(np.ones(len(time)))))
        places, when = (
            np.searchsorted(grid, at),
            _event_times(grid, time[events.happened], last[events.happened]),
        )
        survival, restricted, is_held = np.zeros((3, len(time), len(at)))
        for rows in np.array_split(np.arange(len(time)), 1 + len(time) * len(grid) // _CHUNK_CELLS):
            own, lowest = hazard[arm[rows]] * of_event[rows, None], floor[arm[rows]]
            alive = np.exp(-own.cumsum(axis=1).clip(max=_MAX_CUMULATIVE_HAZARD))
            followed = np.exp(-loss[arm[rows]] * of_loss[rows, None])
            surprise = np.expm1(-own) * (np.arange(len(grid)) <= last[rows, None])
            surprise[np.arange(len(rows)), last[rows]] += events.happened[rows]
            # Where the event was sure, its surprise is rounding, which S would magnify.
            surprise *= np.abs(surprise) > 1e-9
            y = alive * (1 - (surprise / alive / np.maximum(followed, lowest)).cumsum(axis=1))
            survival[rows], is_held[rows] = y[:, places], (followed < lowest)[:, places]
            # Each step's fall in Y comes at its events' mean time.
            ended = (-np.diff(y, axis=1, prepend=1.0) * when).cumsum(axis=1)
            restricted[rows] = ended[:, places] + at * y[:, places]
        return cls(survival.round(9), restricted, weight @ is_held / len(time))


def responses_of(
    design: Design, happened: Mask, at: Floats, solve: Callable[[Analysis], Solution]
) -> Responses:
    """The hazards follow all that the labeled rows show, predictions included."""
    study, rows = design.study, design.study.labeled
    points = design.labeled.extended_points
    rows = replace(rows.with_predictions(()), points=replace(rows.points, z=points.z))
    alone = replace(
        study,
        labeled=rows,
        unlabeled=None,
        layout=extended_layout(study),
        groups=(),
        auxiliaries=(),
    )
    alone = replace(
        alone,
        roles=replace(study.roles, predictions=()),
        labeled=replace(rows, group=0 * rows.group),
    )
    regression = (
        Adaptive() if design.regression.has_posterior else design.regression.for_fractions()
    )
    plain = Design(
        alone,
        PlainMean().bind(alone, False),
        regression,
        _Unweighted(),
        "ee",
        TwoSamples(1.0),
        None,
        None,
        Link(),
        design.folds,
        1,
        design.level,
        design.seed,
    )

    def learn(y: Floats) -> Floats:
        fit = replace(plain, study=replace(alone, labeled=replace(alone.labeled, y=y)))
        held = solve(Analysis([fit])).repeats[0].helds[0]
        return held.labeled.gather(lambda scores, fold: scores.unmoved_regression)

    fold = (
        draw_split(alone, design.folds, np.random.default_rng([design.seed, 0])).labeled
        % design.folds
    )
    return Responses.of(
        rows.y,
        happened,
        rows.points.d.astype(np.int64),
        rows.weight,
        at,
        np.nan_to_num(points.z),
        fold,
        learn,
    )


class _Unweighted(RieszLearner, Fitted):
    """For a fit that is wanted for its regression alone."""

    @property
    def smooth(self) -> bool:
        return True

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Fitted:
        return self

    def __call__(self, points: Points) -> Floats:
        return np.ones(len(points))


def _grid(time: Floats, at: Floats) -> Floats:
    within, most = time[time <= at[-1]], max(_CELLS // len(time), _FEWEST_STEPS)
    if len(steps := np.unique(within)) > most:
        steps = np.quantile(within, np.arange(1, most + 1) / most, method="inverted_cdf")
    return np.union1d(steps, at)


def _before(hazards: Floats) -> Floats:
    """Summed over the earlier steps."""
    return np.asarray(hazards.cumsum(axis=1) - hazards)


def _event_times(grid: Floats, times: Floats, steps: Integers) -> Floats:
    counts = np.bincount(steps, minlength=len(grid))
    return np.where(counts > 0, np.bincount(steps, times, len(grid)) / counts.clip(min=1), grid)
