"""Which columns `outcome=` names, and which of `predictions=` go with each."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, Origin, listed, show

Names = tuple[Hashable, ...]


def as_names(columns: Any) -> Names:
    """From one name, several or None."""
    if columns is None:
        return ()
    is_several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return tuple(columns) if is_several else (columns,)


def predictions_by_outcome(
    frame: pd.DataFrame, outcome: Any, predictions: Any, per: Hashable | None
) -> list[tuple[Hashable, Names]]:
    """Predictions serve every outcome, unless a dict says whose they are."""
    is_one_name = outcome is None or (
        isinstance(outcome, tuple) and outcome in frame.columns.tolist()
    )
    outcomes = (outcome,) if is_one_name else as_names(outcome)
    if not outcomes:
        raise InputError("outcome= is an empty list. Name at least one column.")
    if isinstance(outcome, pd.Series | pd.DataFrame | set | Mapping):
        raise InputError(
            f"outcome= takes a column's name or a list of names, not a {type(outcome).__name__}."
        )
    if not isinstance(predictions, Mapping):
        return [(name, as_names(predictions)) for name in outcomes]

    header = Header(frame.columns.tolist(), Origin.of(frame, "the data"), frame.index.names)
    columns = [header.require(name, "the outcome") for name in outcomes]
    denominator = None if per is None else header.require(per, "the denominator (per=)")
    given: dict[Hashable, Names] = {}
    for key, names in predictions.items():
        column = header.require(key, "a key of predictions=")
        if column not in (*columns, denominator):
            raise InputError(
                f"predictions= has predictions of {show(column)}, which is not an outcome. Its "
                f"keys must be among {listed(columns)}."
            )
        given[column] = (*given.get(column, ()), *as_names(names))
    # The two parts of a ratio use the same predictions, so that their errors cancel.
    shared = given.get(denominator, ())
    return [(name, tuple(dict.fromkeys(given.get(name, ()) + shared))) for name in columns]
