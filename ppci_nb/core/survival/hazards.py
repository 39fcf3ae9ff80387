"""Each row's hazard at each step of a grid: λ_k(x) = 1 − exp(−a_k r(x)), with a_k by arm.

log r is a cross-fitted score, from a linear Cox model and the regression learner's fit to what that
leaves. Its slope is then fitted in each arm, so a score that tells nothing drops out. With r = 1
the hazards are Kaplan and Meier's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats, Integers, Mask

_NEWTON_STEPS, _MAX_LOG_RISK, _MAX_STEP_HAZARD = 12, 6.0, 25.0
_MIN_EVENTS, _MAX_FEATURES = 15, 200
# The precision of a coefficient's prior, for a standardised feature and for a score.
_RIDGE, _RIDGE_OF_A_SCORE = 8.0, 1.0


@dataclass(frozen=True, eq=False)
class Exits:
    """Of one kind, the event or the censoring. Each array has an entry for each row."""

    last: Integers
    """The last step at which the row is at risk of it; −1 for none."""
    happened: Mask
    arm: Integers
    weight: Floats
    steps: int

    def take(self, rows: Mask) -> Exits:
        return Exits(
            self.last[rows], self.happened[rows], self.arm[rows], self.weight[rows], self.steps
        )

    def by_step(self, values: Floats | Mask) -> Floats:
        """(arms, steps): sums over the rows whose last step it is."""
        width, arms = self.steps + 1, int(self.arm.max()) + 1
        sums = np.bincount(self.arm * width + self.last + 1, self.weight * values, arms * width)
        return sums.reshape(arms, width)[:, 1:].astype(float)

    def at_risk(self, values: Floats) -> Floats:
        return self.by_step(values)[:, ::-1].cumsum(axis=1)[:, ::-1].clip(min=1e-300)

    def expected(self, risk: Floats) -> Floats:
        """Each row's number of exits over its time at risk, by Breslow's baseline."""
        hazard = self.by_step(self.happened) / self.at_risk(risk)
        return np.asarray(
            risk * np.pad(hazard.cumsum(axis=1), ((0, 0), (1, 0)))[self.arm, self.last + 1]
        )

    def baseline(self, risk: Floats) -> Floats:
        """(arms, steps): a."""
        size = self.at_risk(np.ones(len(risk)))
        share = (self.by_step(self.happened) / size).clip(max=-np.expm1(-_MAX_STEP_HAZARD))
        return np.asarray(-np.log1p(-share) * size / self.at_risk(risk))


def relative_risks(
    exits: Exits, z: Floats, fold: Integers, learn: Callable[[Floats], Floats]
) -> Floats:
    """r for each row. `learn` gives held-out fits of any response by the regression learner."""
    if not z.shape[1] or exits.happened.sum() < _MIN_EVENTS:
        return np.ones(len(z))
    residual = exits.happened - exits.expected(np.ones(len(z)))
    z = z[:, np.argsort(-np.abs(residual @ z), kind="stable")[:_MAX_FEATURES]]
    linear = np.zeros(len(z))
    for number in np.unique(fold):
        is_trained = (fold != number) | (fold.max() == 0)
        linear[fold == number] = z[fold == number] @ _cox(
            exits.take(is_trained), z[is_trained], _RIDGE
        )
    expected = exits.expected(_risk(linear))
    rest = learn(exits.happened - expected) / expected.mean()
    scores, log_risk = np.column_stack([linear, rest]), np.zeros(len(z))
    for arm in np.unique(exits.arm):
        own = exits.arm == arm
        of_arm = replace(exits.take(own), arm=0 * exits.arm[own])
        centred = scores[own] - scores[own].mean(axis=0)
        log_risk[own] = centred @ _cox(of_arm, centred, _RIDGE_OF_A_SCORE).clip(min=0)
    return _risk(log_risk)


def _risk(log_risk: Floats) -> Floats:
    return np.exp(log_risk.clip(-_MAX_LOG_RISK, _MAX_LOG_RISK))


def _cox(exits: Exits, x: Floats, ridge: float) -> Floats:
    """Penalised partial likelihood, stratified by arm, with Breslow's ties."""
    beta, counts = np.zeros(x.shape[1]), exits.by_step(exits.happened).ravel()
    for _ in range(_NEWTON_STEPS):
        risk = _risk(x @ beta)
        expected = exits.weight * exits.expected(risk)
        means = np.column_stack([_mean_at_risk(exits, risk, column) for column in x.T])
        information = (x.T * expected) @ x - (means.T * counts) @ means + ridge * np.eye(len(beta))
        step = np.linalg.solve(
            information, (exits.weight * exits.happened - expected) @ x - ridge * beta
        )
        move = float(np.std(x @ step))
        beta += step / max(move, 1.0)
        if move < 1e-3:
            break
    return beta


def _mean_at_risk(exits: Exits, risk: Floats, values: Floats) -> Floats:
    sums = exits.by_step(risk * values)[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.ravel(sums / exits.at_risk(risk))
