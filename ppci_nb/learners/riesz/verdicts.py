"""What users are told when weights cannot be fitted, or should be doubted."""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.errors import InputError, Message
from ppci_nb.learners.riesz.losses import Loss
from ppci_nb.learners.riesz.problem import Objective

_NEAR_CEILING = 0.8
_MAX_WEIGHT_AT_CEILING = 0.05
_MAX_SHARE_AT_FLOOR = 0.1


def arm_phrase(layout: Layout, arm: int) -> str:
    if layout.treatment is None or layout.continuous:
        return ""
    return f" with {layout.treatment.name} = {layout.treatment.levels[arm]}"


def require_solvable(objective: Objective, where: str) -> None:
    if objective.solvable:
        return
    if objective.total_mass == 0 or objective.mean_weight == 0:
        raise no_rows(where)
    low, high = objective.loss.limits
    raise InputError(
        f"The {objective.loss.name} loss gives weights between {low:.3g} and {high:.3g}, but those "
        f"of the labeled rows{where} must average {objective.mean_weight:.3g}. Widen its limits, "
        "or use loss='auto'.",
        code="weights-out-of-range",
        option="loss",
    )


def no_rows(where: str) -> InputError:
    return InputError(
        f"No overlap: a training fold has no labeled rows{where} that bear on the estimand, or "
        "no such rows of the target. Use fewer folds, or collect outcomes for such rows.",
        code="no-overlap",
    )


def unbounded(loss: Loss, where: str, penalty: float) -> InputError:
    high = loss.limits[1]
    below = f" with weights below {high:.3g}" if np.isfinite(high) else ""
    within = f" to within the lasso's penalty of {penalty:.3g}" if penalty else ""
    return InputError(
        f"No overlap: no weighting of the labeled rows{where} balances the target{within}{below}, "
        "so the Riesz objective is unbounded and has no minimum. Use a larger penalty or a smaller "
        "dictionary, or narrow the target population.",
        code="no-overlap",
    )


def not_converged(where: str) -> Message:
    return Message(
        f"The fit of the weights{where} did not converge, so they may not balance the target. "
        "Raise the penalty, or use a smaller dictionary.",
        "not-converged",
        option="riesz",
    )


def runaway(where: str) -> Message:
    return Message(
        f"Poor overlap: part of the target has no labeled rows{where} like it, so no weights "
        "balance it and the estimate extrapolates. Narrow the target population, or drop "
        "covariates that are not confounders.",
        "runaway-weights",
    )


def at_edges(
    weights: Floats, mass: Floats, limits: tuple[float, float], owner: str, where: str
) -> list[Message]:
    """Doubts about weights that press against the limits of `owner`, such as "the pu loss"."""
    (low, high), warnings = limits, []
    total = mass * np.abs(weights)
    floor = max(low, 0.0)
    ceiling = weights > floor + _NEAR_CEILING * (high - floor)
    if total @ ceiling > _MAX_WEIGHT_AT_CEILING * total.sum():
        warnings.append(
            Message(
                f"Weights of labeled rows{where} press against the upper bound of {owner}, so they "
                "may be too small and the interval too narrow. Raise its bound=, and check "
                "overlap.",
                "weights-at-bound",
            )
        )
    if mass @ (weights <= low + 0.01 * floor) > _MAX_SHARE_AT_FLOOR * mass.sum():
        warnings.append(
            Message(
                f"Over {_MAX_SHARE_AT_FLOOR:.0%} of the labeled rows{where} have weights at the "
                f"lower edge of {owner}, {low:.3g}. If the target has rows like them, use "
                "loss='ukl'.",
                "weights-at-bound",
            )
        )
    return warnings
