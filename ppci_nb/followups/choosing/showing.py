"""Which columns the person who labels gets to see."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from ppci_nb.data.adoption import varies_within
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.screens.prediction_leaks import is_named_like_an_output
from ppci_nb.data.texts.vectors import holds_vectors
from ppci_nb.data.treatment import MAX_ARMS
from ppci_nb.errors import InputError
from ppci_nb.followups.choosing.pool import Pool, is_prose
from ppci_nb.io.origin import Header, listed
from ppci_nb.io.spelling import distinct

_ROWS_SEEN = 500


def shown_columns(pool: Pool, show: Any) -> list[Hashable]:
    """By default any prose; or else the covariates and shorter texts, but for what could sway."""
    call, table = pool.call, pool.table
    if show is not None:
        header = Header(table.columns, call.header.origin, table.index.names)
        names = list(dict.fromkeys(header.require(name, "show=") for name in as_names(show)))
        if asked := [name for name in names if name in pool.columns]:
            raise InputError(
                f"show= has {listed(asked)}, which is to be filled in. Leave it out.",
                code="bad-option",
                option="show",
            )
        return names
    swaying = {*pool.columns, *call.named.responses, pool.treatment}
    swaying |= {*call.named.prediction_columns}
    swaying |= {name for name in table.columns if holds_vectors(table[name])}
    swaying |= {*map(call.header.find, call.estimand.swaying_columns), *pool.asked.raters}
    others = [name for name in table.columns if name not in swaying]
    if prose := [name for name in others if name in pool.asked.texts or is_prose(table[name])]:
        return prose
    named = (
        call.frame.columns if call.covariates is None else map(call.header.find, call.covariates)
    )
    texts = [name for name in others if _is_text(table[name]) and not is_named_like_an_output(name)]
    readable = {*named, *pool.needed, *texts, pool.key} & {*others}
    shown = [name for name in readable if not _tells_the_arm(pool, name)]
    if not shown:
        raise InputError(
            "There is no column to read a row by. Name some with show=.",
            code="missing-option",
            option="show",
        )
    return [name for name in others if name in shown]


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column.dropna().iloc[:_ROWS_SEEN].astype(object)) == "string"


def _tells_the_arm(pool: Pool, name: Hashable) -> bool:
    """As the treatment in other words does."""
    if pool.treatment is None or pool.treatment in pool.columns:
        return False
    arm, column = distinct(pool.table[pool.treatment])[0], pool.table[name]
    return arm.max() < MAX_ARMS and not varies_within(column, arm) and column.nunique() > 1
