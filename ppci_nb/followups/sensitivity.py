"""How far a hidden confounder could move the headline.

|bias| ≤ |ρ| √(cf_y cf_d / (1 − cf_d)) √(σ² ν²), with σ² the mean squared residual and ν² the mean
square of the representer (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022).
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.inference.design import Design
from ppci_nb.inference.findings import Findings, Replicate
from ppci_nb.inference.heldout import HeldOut, Stratum, cross_fit
from ppci_nb.inference.means import ratios, row_values
from ppci_nb.inference.scores import Update
from ppci_nb.inference.sums import Contributions
from ppci_nb.inference.tails import critical_value
from ppci_nb.parallel import single_threaded_blas


@dataclass(frozen=True)
class Exposure:
    """All that the bounds need of a fit."""

    estimate: float
    se: float
    freedom: float
    level: float
    sigma2: float
    nu2: float
    scale_se: float
    """The standard error of `scale`."""
    correlation: float
    """Of the errors of the estimate and of `scale`."""
    untargeted: float
    """The estimating equation on the rows in memory, which is what a benchmark refits."""
    outcome: str
    exposed: str
    """What a hidden variable would have to move besides the outcome; empty if nothing."""
    caveat: str = ""

    @classmethod
    def of(cls, findings: Findings) -> Exposure:
        design, estimates = findings.design, findings.estimates
        every = [_Moments.of(r.held, r.headline) for r in findings.replicates]
        covariance = np.mean(list(map(_covariance, findings.replicates, every)), axis=0)
        scatter = np.var([np.sqrt(moments.sigma2 * moments.nu2) for moments in every])
        se, scale_se = float(estimates.se[0]), float(np.sqrt(covariance[1, 1] + scatter))
        sigma2, nu2, untargeted = _averages(every)
        return cls(
            float(estimates.values[0]),
            se,
            float(estimates.freedom[0]),
            design.level,
            sigma2,
            nu2,
            scale_se,
            float(np.clip(covariance[0, 1] / (se * scale_se or 1.0), -1, 1)),
            untargeted,
            str(design.study.roles.outcome),
            _exposed(design),
            _POOR_REPRESENTER if any(moments.is_poor for moments in every) else "",
        )

    @property
    def scale(self) -> float:
        """The bias at a strength of one."""
        return float(np.sqrt(self.sigma2 * self.nu2))

    def bound(self, push: ArrayLike) -> tuple[Floats, Floats]:
        """The estimate moved by a signed strength, and its standard error."""
        noise = np.multiply(push, self.scale_se)
        variance = self.se**2 + 2 * self.correlation * self.se * noise + noise**2
        return self.estimate + np.multiply(push, self.scale), np.sqrt(variance.clip(min=0))

    def limit(self, side: int, strength: ArrayLike, level: float) -> Floats:
        """The confidence limit of the lower (−1) or upper (1) bound. At level 0, that bound."""
        bound, se = self.bound(np.multiply(side, strength))
        return bound + side * critical_value(level, self.freedom) * se

    def robustness(self, null: float, rho: float, level: float) -> float:
        """The least cf_y = cf_d at which a limit at `level` reaches `null`; one if none does."""
        gap, side = abs(self.estimate - null), np.sign(null - self.estimate)
        critical = float(critical_value(level, self.freedom))
        own, added = critical * self.se, critical * self.scale_se
        if gap <= own:
            return 0.0
        # The first root in k of (gap − k scale)² = critical² × the variance of the bound.
        half = gap * self.scale + side * self.correlation * own * added
        constant = gap**2 - own**2
        root = half + np.sqrt(max(half**2 - (self.scale**2 - added**2) * constant, 0.0))
        if rho == 0 or root <= 0:
            return 1.0
        return float(2 / (1 + np.sqrt(1 + (2 * rho * root / constant) ** 2)))


def strength(cf_y: ArrayLike, cf_d: ArrayLike, rho: float) -> Floats:
    """The largest bias, in units of `Exposure.scale`."""
    return abs(rho) * np.sqrt(np.multiply(cf_y, cf_d) / np.subtract(1, cf_d))


_POOR_REPRESENTER = (
    "The fitted weights do not balance the held-out rows, so their own mean square stands in for "
    "the true one. Settle the result's overlap check before relying on these bounds."
)


def _exposed(design: Design) -> str:
    treatment = design.study.layout.treatment
    selection = "which rows are labeled"
    if design.question.name == "Mean":
        return selection if design.kappa < 1 else ""
    moved = "the columns that the estimand alters" if treatment is None else str(treatment.name)
    # Only a representer fitted in one piece answers for the selection of the labeled rows too.
    in_one_piece = design.kappa < 1 and design.labeling is None and not design.has_surrogates
    return f"{moved} (or {selection})" if in_one_piece else moved


@dataclass(frozen=True, eq=False)
class _Moments:
    sigma2: float
    nu2: float
    untargeted: float
    is_poor: bool
    of_scale: list[Floats]
    """The rows' centred contributions to √(σ² ν²), for each side."""
    of_average: list[Floats]
    """And to the target's average effect."""

    @classmethod
    def of(cls, held: HeldOut, headline: Floats) -> _Moments:
        labeled, sides = held.labeled, [side for side, _ in held.strata]
        own = labeled.gather(lambda scores, fold: headline[scores.component])
        fitted = labeled.gather(lambda scores, fold: scores.fitted(Update()))
        effects = [side.gather(lambda s, _: s.effects(Update()) @ headline) for side in sides]
        average = _target_mean(held, effects)
        untargeted = average + labeled.share @ (
            own * held.residual_weight * (labeled.sample.y - fitted)
        )

        share, alpha, residual, has_functional = _short_model(held)
        sigma2, square = float(share @ residual**2), float(share @ (own * alpha) ** 2)
        of_square = share * ((own * alpha) ** 2 - square)
        reached = [_reached(held, side, headline) for side in sides] if has_functional else []
        nu2 = 2 * _target_mean(held, reached) - square if has_functional else 0.0
        is_poor = has_functional and nu2 <= 0 < square
        if nu2 <= 0:
            nu2, of_square, reached = square, -of_square, [np.zeros(len(s.share)) for s in sides]

        # A ratio's denominator is estimated too, and ν² holds its square.
        sizes = [side.sample.contrast.denominator for side in sides]
        whole = _target_mean(held, sizes)
        of_nu2 = _centred(
            held, [2 * (r - nu2 * size / whole) for r, size in zip(reached, sizes, strict=True)]
        )
        doubled = 2 * np.sqrt(sigma2 * nu2) or 1.0
        of_scale = [sigma2 / doubled * rows for rows in of_nu2]
        of_scale[0] += (nu2 * share * (residual**2 - sigma2) - sigma2 * of_square) / doubled
        of_average = _centred(
            held, [e - untargeted * size / whole for e, size in zip(effects, sizes, strict=True)]
        )
        return cls(sigma2, nu2, float(untargeted), is_poor, of_scale, of_average)


def _short_model(held: HeldOut) -> tuple[Floats, Floats, Floats, bool]:
    """The labeled rows' shares, representer and residuals, and whether L(α) can be taken.

    Where labeling has a model of its own, an effect's moments are those of the whole target, and
    predictions, which may follow the treatment, explain nothing. For a mean it is the labeling
    that may be confounded, and predictions are covariates like any other.
    """
    labeled, y = held.labeled, held.labeled.sample.y
    if held.design.question.name == "Mean":
        fitted = labeled.gather(lambda scores, fold: scores.fitted(Update()))
        return labeled.share, held.residual_weight, y - fitted, held.design.labeling is None
    direction = labeled.gather(lambda scores, fold: scores.riesz)
    fitted = labeled.gather(lambda scores, fold: scores.regression(Update()))
    share = labeled.share * labeled.gather(lambda scores, fold: scores.inverse_labeling)
    return share / share.sum(), direction, y - fitted, True


def _reached(held: HeldOut, side: Stratum, headline: Floats) -> Floats:
    """m(x, α). For a mean that is α itself, with the part that reads the predictions."""
    if held.design.question.name == "Mean":
        return side.gather(lambda scores, fold: scores.residual_weight * headline[0] ** 2)
    return side.gather(lambda scores, fold: scores.of_representer() @ headline**2)


def _target_mean(held: HeldOut, values: Sequence[Floats]) -> float:
    both = zip(held.strata, values, strict=True)
    return float(sum(kappa * side.share @ rows for (side, kappa), rows in both))


def _centred(held: HeldOut, values: Sequence[Floats]) -> list[Floats]:
    """Each side's contributions to the target's mean. A single table has one centre."""
    pooled = _target_mean(held, values)
    return [
        kappa * side.share * (rows - (pooled if held.design.one_sample else side.share @ rows))
        for (side, kappa), rows in zip(held.strata, values, strict=True)
    ]


def _covariance(replicate: Replicate, moments: _Moments) -> Floats:
    """Of the estimate and the scale; only the second column is complete."""
    held, source = replicate.held, replicate.held.design.study.unlabeled
    rows = np.column_stack([replicate.influence, moments.of_scale[0]])
    total = Contributions.of(rows, held.labeled.sample.cluster)
    if held.unlabeled is not None and source is not None:
        # The estimate averages over all unlabeled rows, the scale over their sample.
        sampled = len(held.unlabeled.sample) / source.size
        rows = np.column_stack([sampled * moments.of_average[1], moments.of_scale[1]])
        total += Contributions.of(rows, held.unlabeled.sample.cluster)
    return total.covariance


def _averages(every: Sequence[_Moments]) -> list[float]:
    return np.mean([(m.sigma2, m.nu2, m.untargeted) for m in every], axis=0).tolist()


@dataclass(frozen=True)
class Benchmark:
    """The confounding that some observed covariates would have caused, had they been hidden."""

    covariates: tuple[Hashable, ...]
    cf_y: float
    cf_d: float
    rho: float
    change: float
    """The estimate without them, less the estimate with them."""


def refit_without(
    exposure: Exposure, design: Design, sets: Sequence[Sequence[Hashable]]
) -> list[Benchmark]:
    """A benchmark for each set of covariates, from a refit on the same folds."""
    blinded = [_blinded(design, names) for names in sets]
    with single_threaded_blas():
        return [
            _gains(exposure, short, tuple(names))
            for short, names in zip(blinded, sets, strict=True)
        ]


def _blinded(design: Design, names: Sequence[Hashable]) -> Design:
    """These covariates are held at their centres, so a user's pipeline still finds its columns."""
    roles, contrast = design.study.roles, design.question.contrast
    known = roles.covariates or ()
    for name in names:
        if name not in known:
            raise InputError(
                f"benchmark= names {name!r}, which is not among the covariates in use."
                + (did_you_mean(name, known) or " Name one that the analysis adjusted for.")
            )
        if name in (*roles.needs.covariates, *roles.needs.carried, roles.by):
            raise InputError(
                f"benchmark= cannot hide {name!r}, since the estimand or the groups are defined "
                "by it. Name another covariate."
            )
    layout = design.study.layout
    hidden = np.array([feature.column in names for feature in layout.features])
    shown = np.array([covariate.name not in names for covariate in layout.coded])
    question = replace(
        design.question,
        contrast=lambda rows: contrast(rows).with_covariates(
            lambda z: np.where(hidden, 0.0, z), lambda codes: codes * shown
        ),
    )
    return replace(design, question=question)


def _gains(long: Exposure, short: Design, names: tuple[Hashable, ...]) -> Benchmark:
    helds = (cross_fit(short, repeat) for repeat in range(short.repeats))
    sigma2, nu2, untargeted = _averages([_Moments.of(held, _headline(held)) for held in helds])
    on_outcome, on_weights = max(sigma2 - long.sigma2, 0.0), max(long.nu2 - nu2, 0.0)
    change, most = untargeted - long.untargeted, np.sqrt(on_outcome * on_weights)
    return Benchmark(
        names,
        min(on_outcome / (long.sigma2 or 1.0), 1.0),
        min(on_weights / (nu2 or 1.0), 1.0),
        float(np.clip(change / most, -1, 1) if most else np.sign(change)),
        change,
    )


def _headline(held: HeldOut) -> Floats:
    design, unmoved = held.design, [Update()] * held.split.folds
    totals = sum(k * side.share @ row_values(design, side, unmoved) for side, k in held.strata)
    return ratios(design, np.asarray(totals))[1][0, : design.question.components]
