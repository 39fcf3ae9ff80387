"""What is reported: smooth functions of the debiased means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError, did_you_mean

OfMeans = Callable[[Floats], Floats]
"""From (means, ...) to (...). It is differentiated at complex values, so use plain arithmetic."""


@dataclass(frozen=True)
class Parameter:
    """θ = solve(μ), or θ = solve(μ) / denominator(μ) + shift, for the question's means μ.

    A ratio's interval is taken on the log scale, or by Fieller's method if either part may be zero.
    """

    term: str
    solve: OfMeans
    denominator: OfMeans | None = None
    null: float = 0.0
    """The value that the p-value tests."""
    shift: float = 0.0
    is_leading: bool = True
    """False if it only stands behind another, as a first stage does."""


SCALES = {
    "difference": "",
    "ratio": ", as the ratio of the two means",
    "lift": ", as the ratio of the two means less one",
    "odds-ratio": ", as the ratio of the two odds",
}
"""What each adds to a question's phrase."""


def comparison(term: str, treated: int, control: int, scale: str) -> Parameter:
    """One mean against another, each given by its place among the question's means."""
    if scale == "difference":
        return Parameter(term, lambda mu: mu[treated] - mu[control])
    if scale == "ratio":
        return Parameter(term, lambda mu: mu[treated], lambda mu: mu[control], null=1.0)
    if scale == "lift":
        return Parameter(term, lambda mu: mu[treated], lambda mu: mu[control], shift=-1.0)
    return Parameter(
        term,
        lambda mu: mu[treated] * (1 - mu[control]),
        lambda mu: mu[control] * (1 - mu[treated]),
        null=1.0,
    )


def check_scale(scale: Any) -> None:
    if not (isinstance(scale, str) and scale in SCALES):
        raise InputError(
            f"scale cannot be {scale!r}.{did_you_mean(scale, SCALES)} It takes "
            f"{', '.join(SCALES)}.",
            code="bad-option",
            option="scale",
        )
