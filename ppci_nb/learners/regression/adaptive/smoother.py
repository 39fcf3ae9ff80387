"""Fit a sum of terms, each penalised as far as the marginal likelihood says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.inputs import Inputs, Levels
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive.gram import Gram, LevelSystem, drift
from ppci_nb.learners.regression.adaptive.terms import SHARED, Link, Logit, Term, modifiers
from ppci_nb.learners.regression.base import information_weights
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence

# The largest prior variances, in the outcome's. They keep what rests on a few rows in bounds.
_CEILING, _CEILING_OF_PRODUCTS, _LOGIT_SCALE = 0.4, 0.1, 16.0
_MAX_LEVEL_SIGNAL = 1e5
# A change in the rows' precisions of less than this share is not worth new cross-products.
_MAX_DRIFT = 0.2
# From this many coefficients, updates of the variances are worth spreading over the refits.
_MANY = 400
EXACT = 1e-8
"""With less noise than this, what is left is rounding, in which anything could be found."""


@dataclass(frozen=True, eq=False)
class State:
    """What is known of a term. A new one may lack both its variance and its coefficients."""

    variance: float = np.nan
    """The prior variance of each coefficient."""
    coefficients: Floats = field(default_factory=lambda: np.empty(0))
    df: float = 0.0
    """The effective number of coefficients."""


class Smoother:
    """A fit to which terms are added, and from which they are dropped.

    Arrays of features are (features, rows). The outcome is standardised, or a share of its bounds.
    """

    def __init__(self, training: Training, inputs: Inputs, link: Link) -> None:
        sample = training.labeled
        self.layout, self.inputs, self.link = training.layout, inputs, link
        self.points, self.cluster = inputs(sample.points), sample.cluster
        self.y = (sample.y - link.origin) / link.unit
        self.weight = self.sampling_weight = information_weights(sample.weight)
        self.modifiers = modifiers(self.layout, sample.points.d)
        self.gram, self.levels = Gram(self.points, self.modifiers), Levels.all_of(self.points)
        self.is_linear, self.noise = not isinstance(link, Logit), 1.0
        self._learns_noise = self.is_linear or not np.isin(self.y, (0, 1)).all()
        self._unseen = training.unseen_variance / link.unit**2
        self.terms: dict[Term, State] = {}
        level = link.inverse(float(np.average(self.y, weights=self.weight)))
        # An intercept for each arm makes a shared one needless.
        starts = dict.fromkeys(range(1, len(self.modifiers)), level) or {SHARED: level}
        if self.layout.continuous:
            starts = {SHARED: level, 1: 0.0}
        self.intercepts = {Term(modifier=k): State(1.0, np.array([at])) for k, at in starts.items()}

    def refit(self, terms: Mapping[Term, State], tune: bool = True) -> None:
        """Fit these terms, starting from their states. Unless `tune`, their variances stay."""
        dense = self.intercepts | {t: state for t, state in terms.items() if t.levels is None}
        by_level = {t: state for t, state in terms.items() if t.levels is not None}
        every = dense | by_level
        self.gram.arrange(list(dense), list(by_level), self.noise)
        widths = np.bincount(self.gram.owner)
        self._ceilings = np.array([self.ceiling(term) if tune else np.inf for term in every])
        starts = [self._start(t, state) if tune else state.variance for t, state in every.items()]
        self._variances = np.minimum(starts, self._ceilings)
        known = zip((state.coefficients for state in every.values()), widths, strict=True)
        self.coefficients = np.concatenate(
            [beta if len(beta) else np.zeros(k) for beta, k in known]
        )
        self._settle(self.gram.combine(self.coefficients))
        for _ in range(8 if not self.is_linear else 3 if by_level and tune else 1):
            eta, variances = self.eta, self._variances[len(dense) :]
            self._step(tune)
            moved = np.average((self.eta - eta) ** 2, weights=self.gram.precision) / self.noise
            if moved < 2e-3 and np.allclose(self._variances[len(dense) :], variances, rtol=0.3):
                break
        pieces = np.split(self.coefficients, np.cumsum(widths)[:-1])
        found = map(State, self._variances.tolist(), pieces, self.df.tolist())
        states = dict(zip(every, found, strict=True))
        self.intercepts = {term: states.pop(term) for term in self.intercepts}
        self.terms = states
        if self.gram.has_too_little(self.noise):
            self.refit(states, tune)

    @property
    def is_large(self) -> bool:
        return len(self.gram.x) >= _MANY

    def reweigh(self) -> bool:
        """Weight the rows by their precision, if that clearly varies. True if weights changed."""
        if not self.is_linear or self.noise < EXACT:
            return False
        plain, residual = self.sampling_weight, self.y - self.eta
        present = np.divide(self.weight, plain, out=np.ones(len(plain)), where=plain > 0)
        # Roughly each row's fit without itself, lest its weight follow its own outcome.
        leverage = min(self.df.sum() / plain.sum(), 0.5)
        alone = self.eta - residual * present * leverage / (1 - leverage)
        clues = np.vstack([self.modifiers[1:], alone])
        precisions = noise_precisions(residual, self.points.z.T, clues, plain)
        if drift(self.weight, plain * precisions) <= _MAX_DRIFT:
            return False
        if self.weight is not plain:  # Halfway, since weights and fit can chase each other.
            precisions = np.sqrt(precisions * present)
        self.weight = plain * precisions / np.average(precisions, weights=plain)
        return True

    def log_likelihood(self, eta: Floats) -> Floats:
        """Each row's, up to a constant, if its linear predictor were `eta`."""
        return self.weight * (self.y * eta - self.link.cumulant(eta)) / self.noise

    def energies(self) -> dict[Term, Floats]:
        """For each feature of each term without levels, roughly the t² of its coefficient."""
        gram = self.gram
        spread = np.diag(gram.xx) - gram.sums(gram.precision) ** 2 / gram.precision.sum()
        energy = self.coefficients[: len(spread)] ** 2 * spread / self.noise
        return {term: energy[gram.places[term]] for term in self.terms if term.levels is None}

    def unexplained(self, features: Floats) -> Floats:
        """The residuals of these features on the present terms, under their priors."""
        gram = self.gram
        by_level = self.system.solve(gram.level_sums(features), tolerance=1e-3)
        overlap = gram.sums((features * gram.precision).T) - gram.sx.T @ by_level
        slopes = self.posterior.covariance_times(overlap / self.noise)
        return features - gram.combine(np.vstack([slopes, by_level - self.absorbed @ slopes]).T)

    def ceiling(self, term: Term) -> float:
        is_product = len(term.factors) > 1 or term.kind in ("pairs", "squares")
        ceiling = _CEILING_OF_PRODUCTS if is_product else _CEILING
        return ceiling if self.is_linear else ceiling * _LOGIT_SCALE

    def _start(self, term: Term, state: State) -> float:
        if state.df > 0.1:
            return state.variance
        values = self.gram.features(term)
        fresh = 0.3 * self.noise * len(self.y) / max(float(np.vdot(values, values)), 1.0)
        # A variance near zero cannot climb back in a few steps if new terms make it useful.
        return fresh if np.isnan(state.variance) else max(state.variance, fresh / len(self.y))

    def _step(self, tune: bool) -> None:
        """One Newton step in the coefficients, along with some updates of the variances."""
        gram = self.gram
        # Stale precisions are safe only in a logit's steps, which are checked and halved.
        gram.update(self.weight * self.link.rate(self.eta), 0.0 if self.is_linear else _MAX_DRIFT)
        dense_owner, level_owner = np.split(gram.owner, [len(gram.x)])
        count, precision = len(gram.places), gram.precision
        weighted = precision * self.eta + self.score
        working = np.divide(weighted, precision, out=np.zeros(len(weighted)), where=precision > 0)

        signal = (self._variances[level_owner] / self.noise).clip(1e-12, _MAX_LEVEL_SIGNAL)
        self.system = LevelSystem(gram.by_level, gram.ss, 1 / signal)
        sums = np.column_stack([gram.sx, gram.level_sums(working[None])])
        solved = self.system.solve(sums)
        self.absorbed, taken = solved[:, :-1], self.system.quadratic_form(sums, solved)
        unseen = self._unseen * self.weight.sum() ** 2 / precision.sum()
        moments = Moments(
            gram.xx - taken[:-1, :-1],
            gram.sums(weighted) - taken[:-1, -1],
            float(weighted @ working - taken[-1, -1] + unseen),
            self.sampling_weight.sum(),
        )
        is_one_step = self.is_linear and not gram.by_level and not self.is_large
        found = self.posterior = maximise_evidence(
            moments,
            np.where(dense_owner < len(self.intercepts), FREE, dense_owner),
            self._variances[:count],
            self.noise,
            self._learns_noise,
            iterations=1 if not tune else 10 if is_one_step else 3,
            ceilings=self._ceilings[:count],
            is_rough=self.is_large,
        )
        effects = solved[:, -1] - self.absorbed @ found.coefficients
        df = np.bincount(level_owner - count, self.system.df)
        tuned = np.bincount(level_owner - count, effects**2) / np.maximum(df, 1e-9)
        self._variances = np.append(found.variances, tuned if tune else self._variances[count:])
        self.noise, self.df = found.noise, np.append(found.df, df)
        self.prior_precisions = np.append(found.precisions, 1 / (signal * self.noise))
        self.seen_share = 1 - unseen / (self.noise * moments.size)
        """The share of the noise that is in the outcome; see `Training.unseen_variance`."""
        self._move(np.append(found.coefficients, effects))

    def _move(self, goal: Floats) -> None:
        def height(coefficients: Floats, eta: Floats) -> float:
            return self.log_likelihood(eta).sum() - self.prior_precisions @ coefficients**2 / 2

        eta = self.gram.combine(goal)
        # Where the probabilities are near 0 or 1, a whole step can overshoot and never come back.
        if not self.is_linear:
            least = height(self.coefficients, self.eta) - 1e-6
            for _ in range(20):
                if height(goal, eta) >= least:
                    break
                goal, eta = (goal + self.coefficients) / 2, (eta + self.eta) / 2
        self.coefficients = goal
        self._settle(eta)

    def _settle(self, eta: Floats) -> None:
        self.eta = eta
        self.score = self.weight * (self.y - self.link.mean(eta))
        """Each row's weighted residual."""


# How the size of the noise varies from row to row.
#
# Without this, outcomes such as wealth or spending are fitted to their few wildest values.

_MIN_EVIDENCE = 15.0
_MIN_T, _MAX_COLUMNS = 3.0, 10
# Bounds on the weights, so that no part of the data is ignored or trusted blindly.
_MAX_RATIO = 5.0


def noise_precisions(residual: Floats, columns: Floats, clues: Floats, weight: Floats) -> Floats:
    """Each row's inverse variance, relative to the typical row's; ones if they seem alike.

    It may depend on the `clues`, of which the fitted mean is last, and on those `columns` that
    plainly go with the size of the residuals. Both are (features, rows).
    """
    typical = np.median(np.abs(residual))
    if typical < 1e-9:
        return np.ones(len(residual))
    size = np.log(np.abs(residual) + 0.2 * typical)
    size -= np.average(size, weights=weight)
    spread = np.sqrt(np.average(size**2, weights=weight)) or 1.0
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns) * np.mean(weight**2)) + 1e-9
    t = np.abs(columns @ (weight * size)) / (spread * norms)
    best = np.argsort(-t)[:_MAX_COLUMNS]
    clues = np.vstack([columns[best[t[best] > _MIN_T]], clues]).T
    clues = clues - np.average(clues, axis=0, weights=weight)
    clues = np.arcsinh(clues / (clues.std(axis=0) + 1e-9))
    x = np.column_stack([np.ones(len(size)), clues])
    weighted, total = x * weight[:, None], float(weight.sum())
    moments = Moments(weighted.T @ x, weighted.T @ size / spread, total, total)
    groups = np.array([FREE, *[1] * (x.shape[1] - 2), 2])
    posterior = maximise_evidence(moments, groups, np.full(3, 1 / total), 1.0, iterations=6)
    fitted = x @ posterior.coefficients
    if weight @ fitted**2 < _MIN_EVIDENCE + posterior.df.sum():
        return np.ones(len(residual))
    precisions = np.exp(-2 * np.clip(spread * fitted, -np.log(_MAX_RATIO) / 2, np.log(_MAX_RATIO)))
    return precisions / np.average(precisions, weights=weight)
