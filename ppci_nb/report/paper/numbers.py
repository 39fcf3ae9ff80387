"""Numbers as a journal prints them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

MINUS = "−"
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MAX_DECIMALS, _MAX_POWER, _MAX_LEVELS = 6, 12, 9

Pieces = Sequence[Sequence[float]]
"""A confidence set: one (low, high), or two rays."""


@dataclass(frozen=True)
class Digits:
    """Rounds to the place 10 ** `place`, but never short of the units unless a number is huge."""

    place: int
    is_fixed: bool = False
    """Whether the user chose the decimals, which rules out powers of ten."""
    is_lift: bool = False
    """Whether to write percentages. `place` is then that of the percentage."""

    @classmethod
    def of(cls, estimate: float, se: float, pieces: Pieces, is_lift: bool = False) -> "Digits":
        """To the second digit of the standard error, or of the interval if that says more."""
        ends = [end for piece in pieces for end in piece if math.isfinite(end)]
        spreads = [se, (max(ends) - min(ends)) / 2 if ends else math.nan]
        size = abs(estimate) if math.isfinite(estimate) else 0.0
        usable = [spread for spread in spreads if 1e-12 * size < spread < math.inf]
        unit = min(usable, default=size / 10 or 0.1)
        place = math.floor(math.log10(float(f"{unit:.1e}"))) - 1
        return cls(min(place + 2, -1), is_lift=True) if is_lift else cls(place)

    def number(self, value: float) -> str:
        text = self.size(value)
        return f"+{text}" if self.is_lift and 0 < value < math.inf else text

    def size(self, value: float) -> str:
        """Of a standard error, which has no sign."""
        if self.is_lift and math.isfinite(value):
            return f"{replace(self, is_lift=False).size(100 * value)}%"
        if math.isnan(value):
            return "n/a"
        if math.isinf(value):
            return "∞" if value > 0 else f"{MINUS}∞"
        if value and not self.is_fixed and not -_MAX_DECIMALS <= self.place < _MAX_POWER:
            power = max(math.floor(math.log10(abs(value))), self.place + 1)
            if not -4 <= power < _MAX_POWER:
                first = Digits(self.place - power, True).number(value / 10.0**power)
                return f"{first} × 10{str(power).translate(_RAISED)}"
        decimals = max(-self.place, 0)
        return f"{round(float(value), decimals) + 0.0:,.{decimals}f}".replace("-", MINUS)

    def interval(self, pieces: Pieces) -> str:
        if any(math.isnan(end) for piece in pieces for end in piece):
            return "n/a"
        return " ∪ ".join(
            f"{'(' if low == -math.inf else '['}{self.number(low)}, "
            f"{self.number(high)}{')' if high == math.inf else ']'}"
            for low, high in pieces
        )


def evened(every: Sequence[Digits]) -> list[Digits]:
    """Rows that are nearly as precise as each other share their decimals, and so line up."""
    shared = {}
    for is_lift in {digits.is_lift for digits in every}:
        places = [digits.place for digits in every if digits.is_lift == is_lift]
        if max(places) - min(places) <= 1:
            shared[is_lift] = Digits(min(places), is_lift=is_lift)
    return [shared.get(digits.is_lift, digits) for digits in every]


def p_value(p: float) -> str:
    return "n/a" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def points(values: Sequence[float]) -> list[str]:
    """Levels, doses or times, as briefly as keeps each within a twentieth of a step."""
    ordered = sorted(set(values))
    steps = [high - low for low, high in pairwise(ordered)]
    exact = [f"{value + 0.0:.12g}" for value in values]
    if not steps or (max(map(len, exact)) <= 6 and len(ordered) <= _MAX_LEVELS):
        return [text.replace("-", MINUS) for text in exact]
    decimals = max(-int(Decimal(text).as_tuple().exponent) for text in exact)
    digits = Digits(max(math.floor(math.log10(min(steps))) - 1, -decimals))
    return [digits.number(value) for value in values]
