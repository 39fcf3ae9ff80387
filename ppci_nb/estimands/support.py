"""Whether the labeled doses can speak for the doses that an estimand asks about."""

from collections.abc import Hashable, Sequence

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError, Message

_MAX_OUTSIDE_RANGE = 0.05
_MAX_ON_ONE_DOSE = 0.05
_MIN_DOSES = 8
_MAX_AT_AN_END = 0.25
_MIN_STEP_IN_STANDARD_DEVIATIONS = 0.02
_ROWS_PER_GRID_VALUE = 3
_MIN_QUADRATURE_NODES = 8


def grid_spacing(doses: Floats) -> float:
    """The usual distance between doses that repeat, such as whole years; otherwise zero."""
    values = np.unique(doses)
    repeats = 1 < len(values) <= len(doses) / _ROWS_PER_GRID_VALUE
    return float(np.sort(np.diff(values))[len(values) // 2 - 1]) if repeats else 0.0


def beyond_range(share: float, name: Hashable) -> tuple[Message, ...]:
    """A warning if a policy moves a sizeable share of the doses to where there are no outcomes."""
    if share <= _MAX_OUTSIDE_RANGE:
        return ()
    return (
        Message(
            f"Poor overlap: the policy puts {share:.0%} of doses outside the range of {name} in "
            "the labeled rows, where the regression extrapolates. Keep the policy closer to the "
            "data.",
            "poor-overlap",
        ),
    )


def share_outside(seen: Floats, moved: Floats) -> float:
    # The slack lets a tiny finite difference step off the end.
    slack = _MIN_STEP_IN_STANDARD_DEVIATIONS * seen.std()
    return float(np.mean((moved < seen.min() - slack) | (moved > seen.max() + slack)))


def step_too_small(step: float, seen: Floats, name: Hashable, smooth: bool) -> tuple[Message, ...]:
    """A warning if trees would not notice a move of `step`, in the units of `seen`."""
    if 0 < abs(step) < 1e-9 * seen.std():
        raise InputError(
            f"A step of {abs(step):.3g} in {name} is lost in rounding. Use a larger one.",
            code="bad-option",
            option="step",
        )
    least = max(_MIN_STEP_IN_STANDARD_DEVIATIONS * seen.std(), 0.99 * grid_spacing(seen))
    if smooth or not 0 < abs(step) < least:
        return ()
    return (
        Message(
            f"A step of {abs(step):.3g} in {name} is too small for learners that are step "
            f"functions, as trees are: they see no change. Use a step of {least / 0.99:.3g} or "
            "more, or the default learners.",
            "step-too-small",
            option="step",
        ),
    )


def unseen_slopes(seen: Floats, name: Hashable) -> tuple[Message, ...]:
    """A warning if the data cannot show the slope at many of the doses."""
    count = len(np.unique(seen))
    if count >= _MIN_DOSES:
        return _piled_at_an_end(seen, name)
    return (
        Message(
            f"Poor overlap: {name} takes only {count} values in the labeled rows, so its slope at "
            "each rests on the regression's form alone. Compare the levels with ATE instead.",
            "poor-overlap",
        ),
    )


def _piled_at_an_end(seen: Floats, name: Hashable) -> tuple[Message, ...]:
    """A warning if many slopes are taken where the doses stop, and no weights can check them."""
    end = max(seen.min(), seen.max(), key=lambda dose: np.sum(seen == dose))
    share = np.mean(seen == end)
    if share <= _MAX_AT_AN_END:
        return ()
    return (
        Message(
            f"Poor overlap: {share:.0%} of labeled rows have {name} = {end:.6g}, an end of its "
            "range, and the slope there rests on the regression's form alone. Compare a few levels "
            "with ATE, or leave those rows out.",
            "poor-overlap",
        ),
    )


def set_doses(seen: Floats, moved: Sequence[Floats], name: Hashable) -> tuple[Message, ...]:
    """Refuse to give everyone one dose that no one has, and warn of a cap or a floor."""
    piles: dict[float, float] = {}
    for doses in moved:
        values, counts = np.unique(doses[doses != seen], return_counts=True)
        if len(values) and counts.max() > _MAX_ON_ONE_DOSE * len(seen):
            commonest = float(values[counts.argmax()])
            if np.ptp(seen[doses == commonest]) > 0:  # A shift moves a pile, and makes none.
                piles[commonest] = counts.max() / len(seen)
    if not piles or len(piles) >= _MIN_QUADRATURE_NODES:
        return ()
    dose = max(piles, key=lambda value: piles[value])
    if piles[dose] > 0.5 and not grid_spacing(seen):
        raise InputError(
            f"{name!r} is continuous, and is set to {dose:.6g}. {no_representer(name)}",
            code="no-overlap",
        )
    return (
        Message(
            f"Poor overlap: {piles[dose]:.0%} of rows are moved to {name} = {dose:.6g}. The "
            "outcome at a single dose rests on the regression's form, so the interval may be too "
            "narrow.",
            "poor-overlap",
        ),
    )


def no_representer(name: Hashable) -> str:
    return (
        "A deterministic policy on a continuous treatment has no Riesz representer; for a change "
        f"in everyone's dose use Shift({name!r}, by=...)."
    )
