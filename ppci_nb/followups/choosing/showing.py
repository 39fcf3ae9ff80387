"""Which columns the person who labels gets to see."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from ppci_nb.data.adoption import varies_within
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.points import spaced
from ppci_nb.data.screens.prediction_leaks import is_named_like_an_output, name_in_words
from ppci_nb.data.texts.vectors import holds_vectors
from ppci_nb.data.treatment import MAX_ARMS
from ppci_nb.errors import InputError
from ppci_nb.followups.choosing.pool import PROSE_LETTERS, Pool, is_prose
from ppci_nb.io.origin import Header, listed
from ppci_nb.io.row_keys import key_spellings
from ppci_nb.io.spelling import distinct

_ROWS_SEEN, _NEARLY_ALL = 500, 0.9
_CONTENT = re.compile(
    r"\b(text|title|body|input|prompt|question|context|output|response|answer|reply|completion"
    r"|summary|translation)( [ab]| ?\d+)?$"
)
_JUDGES = frozenset({"judge", "grader", "autorater", "evaluator"})


def shown_columns(pool: Pool, show: Any, may_be_none: bool = False) -> list[Hashable]:
    """By default the texts, and with no prose the covariates too; but for what could sway."""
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
    swaying = _swaying_columns(pool)
    others = [name for name in table.columns if name not in swaying]
    prose = [name for name in others if name in pool.asked.texts or is_prose(table[name])]
    texts = [name for name in others if _is_text(table[name])]
    readable = {name for name in texts if _is_for_reading(name, table[name])}
    if not prose:
        unnamed = [*texts, *(call.frame.columns if call.covariates is None else ())]
        readable |= {name for name in unnamed if not is_named_like_an_output(name)}
        readable |= {*map(call.header.find, call.covariates or ()), *pool.needed, pool.key}
    shown = [
        name
        for name in others
        if name in prose or (name in readable and not _tells_what_is_compared(pool, name))
    ]
    if not (shown or may_be_none):
        raise InputError(
            "There is no column to read a row by. Name some with show=.",
            code="missing-option",
            option="show",
        )
    return shown


def revealed_by_key(pool: Pool, shown: Sequence[Hashable] = ()) -> list[Hashable]:
    """The hidden columns whose values the key spells out, as '59-M0' does the system 'M0'."""
    if pool.key is None:
        return []
    rows = pool.table.iloc[spaced(len(pool), _ROWS_SEEN)]
    keys = [f" {name_in_words(key)} " for key in key_spellings(rows[pool.key])]

    def share_spelled(values: Sequence[Any]) -> float:
        pairs = zip(values, keys, strict=True)
        return sum(f" {name_in_words(value)} " in key for value, key in pairs) / len(keys)

    return [
        name
        for name in pool.compared
        if name not in shown
        and rows[name].nunique() > 1
        and share_spelled(key_spellings(rows[name])) >= _NEARLY_ALL
    ]


def _swaying_columns(pool: Pool) -> set[Hashable]:
    asked, table = pool.asked, pool.table
    swaying = {*pool.columns, *pool.compared, *pool.call.named.responses, *asked.raters}
    swaying |= {*pool.call.named.prediction_columns, pool.key if revealed_by_key(pool) else None}
    swaying |= {name for name in table.columns if holds_vectors(table[name])}
    models = {_stem(name) for name in asked.named.prediction_columns if name not in asked.texts}
    wanted = {*asked.texts, *pool.needed, pool.key}
    return swaying | {n for n in table.columns if n not in wanted and _is_a_sibling(n, models)}


def _stem(name: Hashable) -> str:
    """'judge', of 'judge.score' and of 'judge2_reason'."""
    return name_in_words(name).partition(" ")[0].rstrip("0123456789")


def _is_a_sibling(name: Hashable, stems: set[str]) -> bool:
    """'review' and 'model_answer' are what 'review_pred' and 'model_score' are predictions for."""
    stem, words = _stem(name), name_in_words(name)
    is_content = _CONTENT.search(words) or (words == stem and not is_named_like_an_output(name))
    return bool(stem) and stem in stems and (stem in _JUDGES or not is_content)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column.dropna().iloc[:_ROWS_SEEN].astype(object)) == "string"


def _is_for_reading(name: Hashable, column: pd.Series) -> bool:
    """As a short answer is, or a question that several rows share."""
    if _CONTENT.search(name_in_words(name)):
        return _stem(name) not in _JUDGES
    cells = column.dropna().iloc[:_ROWS_SEEN].astype(str)
    are_phrases = cells.str.contains(" ").mean() > 0.5 and cells.nunique() > len(cells) / 2
    is_long = cells.str.len().mean() > PROSE_LETTERS
    return bool(is_long or are_phrases) and not is_named_like_an_output(name)


def _tells_what_is_compared(pool: Pool, name: Hashable) -> bool:
    """As the treatment in other words does, or each system's own prompt."""
    column = pool.table[name]
    arms = (distinct(pool.table[compared])[0] for compared in pool.compared)
    most = max(MAX_ARMS, len(column) / 10)  # Any column is a function of a dose that never repeats.
    return any(
        arm.max() < most and not varies_within(column, arm) and column.nunique() > 1 for arm in arms
    )
