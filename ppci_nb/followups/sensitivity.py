"""How far a hidden confounder could move a row of the table.

|bias| ≤ |ρ| √(cf_y cf_d / (1 − cf_d)) √(σ² ν²), with σ² the mean squared residual and ν² the mean
square of the representer (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer, Confounding
from ppci_nb.core.design import Design
from ppci_nb.core.estimation import Repeat
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.ratios import from_linear, to_linear
from ppci_nb.core.sums import Contributions
from ppci_nb.core.tails import critical_value
from ppci_nb.data.records import Response
from ppci_nb.estimands.declaration import Feature
from ppci_nb.followups.moments import Evaluated, Gradient, Moments


@dataclass(frozen=True)
class SensitivityInputs:
    """All that the bounds need of a fit."""

    estimate: float
    se: float
    df: float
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
    null: float = 0.0
    floor: float = np.nan
    """Unless it is NaN, the estimate is a ratio, and moves in log(θ − floor)."""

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
        step = bound - self.estimate + side * critical_value(level, self.df) * se
        return from_linear(self.estimate, step, self.floor)

    def robustness(self, null: float, rho: float, level: float) -> float:
        """The least cf_y = cf_d at which a limit at `level` reaches `null`; one if none does."""
        gap, side = (
            abs(float(to_linear(self.estimate, null, self.floor))),
            np.sign(null - self.estimate),
        )
        critical = float(critical_value(level, self.df))
        margin, added = critical * self.se, critical * self.scale_se
        if gap <= margin:
            return 0.0
        if np.isinf(gap):
            return 1.0
        # The first root in k of (gap − k scale)² = critical² × the variance of the bound.
        half = gap * self.scale + side * self.correlation * margin * added
        constant = gap**2 - margin**2
        # half² − (scale² − added²) constant, written so that it is exactly zero at level 0.
        tilt = side * self.correlation
        discriminant = (margin * self.scale + tilt * gap * added) ** 2
        discriminant += (1 - tilt**2) * added**2 * constant
        root = half + np.sqrt(max(discriminant, 0.0))
        if rho == 0 or root <= 0:
            return 1.0
        return float(2 / (1 + np.sqrt(1 + (2 * rho * root / constant) ** 2)))


def strength(cf_y: ArrayLike, cf_d: ArrayLike, rho: float) -> Floats:
    """The largest bias, in units of `SensitivityInputs.scale`."""
    return abs(rho) * np.sqrt(np.multiply(cf_y, cf_d) / np.subtract(1, cf_d))


_PREDICTED_INPUTS = (
    "The bounds on hidden confounding compare a regression and weights that every row has, and a "
    "predicted treatment or covariate leaves them known in the labeled rows alone. Run sensitivity "
    "on a fit of those rows."
)
_NO_SLOPE = (
    "This quantile lies among tied outcomes or beyond the labeled ones, so a bound on the share "
    "below it is no bound on it. Ask about that share, with Mean or ATE."
)
_COMPLETED = (
    "The bounds take the dropouts to be rightly imputed, and do not cover a hidden cause of "
    "dropping out. The outcome's variation includes the noise of that, so they err wide."
)
_POOR_REPRESENTER = (
    "The fitted weights do not balance the held-out rows, so their own mean square stands in for "
    "the true one. Settle the result's overlap check before relying on these bounds."
)


def _exposed(design: Design) -> str:
    treatment = design.study.layout.treatment
    selection = "which rows are labeled"
    if design.is_mean:
        return selection if design.kappa < 1 else ""
    if design.risks_only_selection:
        return selection if design.study.single_table else "who is in the trial"
    moved = "the columns that the estimand alters" if treatment is None else str(treatment.name)
    # Only a representer fitted in one piece answers for the selection of the labeled rows too.
    in_one_piece = design.kappa < 1 and not design.has_labeling_model
    return f"{moved} (or {selection})" if in_one_piece else moved


def row_gradients(answer: Answer, repeat: Repeat) -> Iterator[Gradient]:
    """For each row of the table."""
    analysis, jacobian = repeat.analysis, answer.jacobian
    assert jacobian is not None
    by_design = [repeat.component_weights(n, jacobian) for n in range(len(analysis.designs))]
    for row, label in enumerate(answer.estimates.labels):
        first, below = label.design, analysis.denominators(label.design)
        numbers = range(first, first + 1 + len(analysis.designs[first].question.companions))
        if label.label is not None and below and not analysis.designs[first].study.response.per:
            # The classes' residuals sum to zero, so what they all have in common drops out.
            other = next(number for number in below if number != first)
            weights = {n: by_design[n][row] - by_design[n - first + other][row] for n in numbers}
        else:
            weights = {n: by_design[n][row] for n in (*numbers, *range(len(by_design)))}
        yield {number: values for number, values in weights.items() if values.any()}


def inputs(answer: Answer) -> Iterator[SensitivityInputs | str]:
    """For each row of one outcome's table; or the reason that it has none."""
    estimand, estimates, level = answer.call.estimand, answer.estimates, answer.design.level
    found: Iterable[SensitivityInputs | str]
    unbounded = answer.unplanned if answer.unbounded is None else answer.unbounded
    caveats = [estimand.sensitivity_caveat, _COMPLETED * bool(answer.dropouts)]
    if refusal := estimand.refuses.get(Feature.SENSITIVITY) or unbounded:
        found = [refusal] * len(estimates.values)
    elif answer.confounding is not None:
        found = _as_given(answer, answer.confounding)
    elif has_row_gradients(answer):
        found = _of_means(answer)
    else:
        found = [_PREDICTED_INPUTS] * len(estimates.values)
    without_slope = {*estimates.at_atoms(level), *estimates.open_ended(level)}
    for row, one in enumerate(found):
        if row in without_slope:
            yield _NO_SLOPE
        elif isinstance(one, str):
            yield one
        else:
            yield replace(one, caveat=" ".join(filter(None, [one.caveat, *caveats])))


def has_row_gradients(answer: Answer) -> bool:
    return answer.jacobian is not None and not answer.imputes


def _as_given(answer: Answer, confounding: Confounding) -> Iterator[SensitivityInputs]:
    estimates = answer.estimates
    for row, label in enumerate(estimates.labels):
        se, scale_se = float(estimates.se[row]), float(confounding.scale_se[row])
        yield SensitivityInputs(
            estimate=float(estimates.values[row]),
            se=se,
            df=float(estimates.df[row]),
            level=answer.design.level,
            sigma2=float(confounding.sigma2[row]),
            nu2=float(confounding.nu2[row]),
            scale_se=scale_se,
            correlation=float(np.clip(confounding.covariance[row] / (se * scale_se or 1.0), -1, 1)),
            untargeted=float(estimates.values[row]),
            outcome=str(Response(label.outcome, label.label).name),
            exposed=confounding.exposed,
        )


def _of_means(answer: Answer) -> Iterator[SensitivityInputs | str]:
    solution, estimates, jacobian = answer.solution, answer.estimates, answer.jacobian
    assert solution is not None and jacobian is not None
    designs, errors = solution.analysis.designs, estimates.se
    fits = [
        {number: Evaluated(held) for number, held in enumerate(repeat.helds)}
        for repeat in solution.repeats
    ]
    by_row = zip(*(row_gradients(answer, repeat) for repeat in solution.repeats), strict=True)
    for row, gradients in enumerate(by_row):
        if reason := _why_not(row in estimates.fieller, [designs[n] for n in gradients[0]]):
            yield reason
            continue
        number = next(iter(gradients[0]))  # A first stage reads the treatment's design alone.
        design, every = designs[number], list(map(Moments.of, fits, gradients))
        covariances = [
            _covariance(
                evaluated[number].held,
                repeat.contributions(number, jacobian[row]),
                moments,
            )
            for evaluated, repeat, moments in zip(fits, solution.repeats, every, strict=True)
        ]
        covariance = np.mean(covariances, axis=0)
        scatter = np.var([np.sqrt(moments.sigma2 * moments.nu2) for moments in every])
        se, scale_se = float(errors[row]), float(np.sqrt(covariance[1, 1] + scatter))
        sigma2, nu2, untargeted = averages(every)
        yield SensitivityInputs(
            estimate=float(estimates.values[row]),
            se=se,
            df=float(estimates.df[row]),
            level=design.level,
            sigma2=sigma2,
            nu2=nu2,
            scale_se=scale_se,
            correlation=float(np.clip(covariance[0, 1] / (se * scale_se or 1.0), -1, 1)),
            untargeted=untargeted,
            outcome=str(design.study.roles.outcome),
            exposed=_exposed(design),
            caveat=_POOR_REPRESENTER if any(moments.is_poor for moments in every) else "",
            null=float(estimates.null[row]),
            floor=float(estimates.floor[row]),
        )


def _why_not(may_be_zero: bool, designs: Sequence[Design]) -> str:
    if may_be_zero or not designs:
        return (
            "A part of this ratio is too near zero for bounds on it to hold. Ask about the "
            "difference, or about each mean."
        )
    if any(design.study.is_labeled is not designs[0].study.is_labeled for design in designs):
        return (
            "The two parts of this ratio are known in different rows, so no one bound covers "
            "both. Ask about each part, or keep only the rows that have both."
        )
    if len(designs) > 2:
        return (
            "This row mixes two sets of weights and two columns, so no one bound covers it. Give "
            "the outcome and per= as two outcomes, and ask about each."
        )
    return ""


def _covariance(held: HeldOut, influence: Floats, moments: Moments) -> Floats:
    """Of the estimate and the scale; only the second column is complete."""
    source = held.design.study.unlabeled
    rows = np.column_stack([influence, moments.of_scale[0]])
    total = Contributions.of(rows, held.labeled.sample.cluster)
    if held.unlabeled is not None and source is not None:
        # The estimate averages over all unlabeled rows, the scale over their sample.
        sampled = len(held.unlabeled.sample) / source.size
        rows = np.column_stack([sampled * moments.of_average[1], moments.of_scale[1]])
        total += Contributions.of(rows, held.unlabeled.sample.cluster)
    return total.covariance


def averages(every: Sequence[Moments]) -> list[float]:
    """σ², ν² and the untargeted estimate, over the repeats."""
    return np.mean([(m.sigma2, m.nu2, m.untargeted) for m in every], axis=0).tolist()
