"""What a unit's other rows show, as columns of each of its rows. The labels may follow these."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.adoption import Adoption
from ppci_nb.data.kinds import MISSING
from ppci_nb.io.spelling import distinct

_MAX_PERIODS = 6
# Of a period's rows, for its outcomes to count as seen in every row.
_MIN_KNOWN = 0.9


def of_other_periods(
    columns: Mapping[Hashable, pd.Series], partial: Mapping[Hashable, Mask], adoption: Adoption
) -> dict[Hashable, pd.Series]:
    """Of each column that changes within units.

    `partial` has the known rows of those that many lack, as an outcome. They count only in periods
    that all units have.
    """
    found: dict[Hashable, pd.Series] = {}
    for name, column in columns.items():
        values = _as_numbers(column)
        if name in partial:
            made = _of_complete_periods(np.where(partial[name], values, np.nan), adoption)
        else:
            made = _of_every_period(values, adoption)
        for where, made_values in made:
            label = f"each unit's {name} {where}"
            found[label] = pd.Series(made_values, column.index, name=label)
    return found


def _as_numbers(column: pd.Series) -> Floats:
    """Words become an indicator of the commonest."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    codes = distinct(column)[0]
    commonest = np.bincount(codes[codes != MISSING], minlength=1).argmax()
    return np.where(codes == MISSING, np.nan, codes == commonest)


def _by_unit_and_period(values: Floats, adoption: Adoption) -> pd.DataFrame:
    assert adoption.unit is not None
    wide = np.full((adoption.unit.max() + 1, adoption.never), np.nan)
    wide[adoption.unit, adoption.period] = values
    return pd.DataFrame(wide)


def _of_every_period(values: Floats, adoption: Adoption) -> Iterator[tuple[str, Floats]]:
    """A period that a unit lacks takes the value of its nearest."""
    wide = _by_unit_and_period(values, adoption).ffill(axis=1).bfill(axis=1).to_numpy()
    unit, period, last = adoption.unit, adoption.period, adoption.never - 1
    if not np.any(np.ptp(wide, axis=1) > 0):
        return
    for number in range(last + 1) if last < _MAX_PERIODS else (0, last):
        yield f"in {adoption.names[number]}", wide[unit, number]
    if last >= _MAX_PERIODS:
        yield "in the period before", wide[unit, (period - 1).clip(min=0)]
        yield "in the period after", wide[unit, (period + 1).clip(max=last)]
        yield "on average", wide.mean(axis=1)[unit]


def _of_complete_periods(values: Floats, adoption: Adoption) -> Iterator[tuple[str, Floats]]:
    """In its own period it is held at its mean, as no row may predict itself."""
    known = pd.Series(~np.isnan(values)).groupby(adoption.period).mean()
    complete = known.index[known >= _MIN_KNOWN]
    wide = _by_unit_and_period(values, adoption).to_numpy()
    for number in complete[-_MAX_PERIODS:] if len(complete) < len(known) else ():
        of_unit, mean = wide[adoption.unit, number], np.nanmean(wide[:, number])
        yield f"in {adoption.names[number]}", np.where(adoption.period == number, mean, of_unit)
