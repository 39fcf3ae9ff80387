"""Where overlap fails along one column, in the user's units."""

from __future__ import annotations

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Feature

_BARELY = 0.1
_MIN_BEYOND = 0.03


def reaches_beyond(labeled: Floats, others: Floats) -> bool:
    """Whether more than a few of the others lie outside the labeled rows' range."""
    low, high = np.fmin.reduce(labeled), np.fmax.reduce(labeled)
    return bool(np.mean((others < low - 1e-6) | (others > high + 1e-6)) > _MIN_BEYOND)


def compared(feature: Feature, values: dict[str, Floats], are_two_tables: bool) -> str:
    """`values` has two standardised samples, by what to call them."""
    seen = [feature.center + feature.scale * one[~np.isnan(one)] for one in values.values()]
    if not all(map(len, seen)):
        return ""
    name, ends = wording.shortened(feature.label), np.array([(v.min(), v.max()) for v in seen])
    if feature.kind == "indicator" and (feature.label != str(feature.column) or np.allclose(*ends)):
        means = (
            f"{wording.number(v.mean())} in {who}" for who, v in zip(values, seen, strict=True)
        )
        return f"The mean of {name} is {' and '.join(means)}."
    spans = (
        f"from {_end(low, feature)} to {_end(high, feature)} in {who}"
        for who, (low, high) in zip(values, ends, strict=True)
    )
    text = f"The values of {name} run {', and '.join(spans)}."
    in_common = ends[:, 1].min() - ends[:, 0].max()
    if are_two_tables and in_common <= _BARELY * np.ptp(ends, axis=1).min():
        text += " These barely meet: check that both tables use the same codes and units."
    return text


def _end(value: float, feature: Feature) -> str:
    """Without the rounding that standardising left, or a whole number's decimals."""
    text = wording.number(value, feature.scale)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text
