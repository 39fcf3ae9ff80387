"""Numbers and lists as messages and the report write them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


class Description(str):
    """The brief words that a report shows, with the `prose` that a paper would use for them.

    `kind` is for code that must tell such things apart, and must not read their words.
    """

    prose: str
    kind: str

    def __new__(cls, text: str, prose: str = "", kind: str = "") -> "Description":
        description = super().__new__(cls, text)
        description.prose, description.kind = prose or str(text), kind
        return description

    @classmethod
    def of(cls, text: str) -> "Description":
        """Plain text is its own prose."""
        return text if isinstance(text, Description) else cls(text)


def number(value: float, precision: float | None = None) -> str:
    """To the third digit of `precision`, such as a standard error, or else of the value."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    usable = precision is not None and 1e-12 * abs(value) < precision < math.inf
    unit = precision if usable and precision else abs(value)
    if unit == 0:
        return "0"
    place = math.floor(math.log10(unit)) - 2
    size = math.floor(math.log10(max(abs(value), unit)))
    if size < -4 or size > 11:
        return f"{value:.{size - place}e}"
    decimals = max(-place, 0)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def interval(low: float, high: float, precision: float | None = None) -> str:
    return f"{number(low, precision)} to {number(high, precision)}"


@dataclass(frozen=True)
class Notation:
    """How estimates are written: a lift as a percentage, such as +12.3%, and others as numbers."""

    is_lift: bool = False

    @classmethod
    def of(cls, scale: str) -> "Notation":
        """Of the leading rows of a table."""
        return cls(scale == "lift")

    def number(self, value: float, precision: float | None = None) -> str:
        text = self.size(value, precision)
        return f"+{text}" if self.is_lift and 0 < value < math.inf else text

    def size(self, value: float, precision: float | None = None) -> str:
        """Of a width or a standard error, which has no sign."""
        if not (self.is_lift and math.isfinite(value)):
            return number(value, precision)
        # To the second digit of the precision, and to a tenth at least.
        unit = 1_000 * precision if precision and 0 < precision < math.inf else 1_000 * abs(value)
        return f"{number(100 * value, min(unit, 10) or 10)}%"

    def interval(self, low: float, high: float, precision: float | None = None) -> str:
        return f"{self.number(low, precision)} to {self.number(high, precision)}"

    def exact(self, value: float) -> str:
        """Of a value that someone chose, such as a null or a tick."""
        if not self.is_lift:
            return f"{value:g}"
        percentage = round(100 * value, 10)
        return f"{percentage:+,g}%" if percentage else "0%"


def percent(share: float) -> str:
    if 0 < abs(share) < 0.0005:
        return "under 0.1%"
    if 0.9995 <= share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < abs(share) < 0.0995 or 0.995 <= share < 1 else f"{share:.0%}"


def level(share: float) -> str:
    return f"{100 * share:.6g}%"


def p_value(p: float) -> str:
    if p < 0.001 or p > 0.99:
        return "p < 0.001" if p < 0.001 else "p > 0.99"
    return f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def count(size: float, noun: str) -> str:
    return f"{size:,.0f} {noun}{'' if round(size) == 1 else 's'}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def some_of(words: Sequence[str], most: int) -> str:
    """Listed, but past the first `most` only counted."""
    rest = len(words) - most
    return listed([*words[:most], f"{rest:,} more"] if rest > 0 else words)


def shortened(text: str, most: int = 40) -> str:
    """On one line, without its middle if it is long."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"


def table_rows(rows: Sequence[int]) -> str:
    numbers = shortened(listed([*map(str, rows)]))
    return f"{'row' if len(rows) == 1 else 'rows'} {numbers} of result.table"
