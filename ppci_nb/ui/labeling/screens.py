"""What the browser is sent of a row, of its answers and of earlier labels: plain texts and keys."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.data.labels.answers import Answers
from ppci_nb.io.label_store import WIDGET, Cell, Event
from ppci_nb.io.spelling import truth
from ppci_nb.ui.labeling.session import Session, Task

_LONG_CELL, _EXCERPT, _PAGE = 60, 90, 8
# O is for another answer, S skips and U undoes.
_DIGITS, _LETTERS = "123456789", "abcdefghijklmnpqrtvwxyz"
_ACTIONS = {"skip": "Skipped", "clear": "Taken back"}


def task(session: Session, asked: Task) -> dict[str, Any]:
    answers, row = session.answers[asked.name], session.rows([asked.place]).iloc[0]
    cells = [(str(name), _text(value)) for name, value in row.items()]
    keys = _keys(answers)
    return {
        "key": asdict(asked),
        "cells": [
            {"name": name, "text": text, "long": len(text) > _LONG_CELL or len(cells) == 1}
            for name, text in cells
        ],
        "answers": [
            {"name": _name(answers, value), "key": key}
            for value, key in zip(answers.values, keys, strict=True)
        ],
        # A box is for the answer itself where keys cannot give it, or else for one not listed.
        "box": "answer" if not any(keys) else "other" if answers.is_open else None,
        "numeric": answers.are_numbers,
        "open": answers.is_open,
    }


def earlier(session: Session, query: str, page: int) -> dict[str, Any]:
    """One page of the labels whose row, answer or giver has every word of the query."""
    answered, words = session.answered(), query.casefold().split()
    rows = session.rows([cell[0] for cell, _ in answered], with_key=True).to_numpy()
    found = []
    for (cell, event), row in zip(answered, rows, strict=True):
        text, said = " · ".join(map(_text, row)), _said(session, cell, event)
        if all(word in f"{text} {said['label']} {said['by']}".casefold() for word in words):
            excerpt = wording.shortened(text, _EXCERPT)
            found.append({"place": cell[0], "name": cell[1], "text": excerpt, **said})
    page = min(page, max(len(found) - 1, 0) // _PAGE)
    return {
        "query": query,
        "page": page,
        "first": page * _PAGE + 1,
        "count": len(found),
        "several": len(session.answers) > 1,
        "labels": found[page * _PAGE : (page + 1) * _PAGE],
    }


def opened(session: Session, cell: Cell) -> dict[str, Any]:
    session.store.refresh()
    history = [_said(session, cell, event) for event in session.history(cell)]
    now = _said(session, cell, session.event(cell))["label"]
    return task(session, session.task(cell)) | {"history": history, "now": now}


def _said(session: Session, cell: Cell, event: Event) -> dict[str, str]:
    label = _ACTIONS.get(event.action) or _name(session.answers[cell[1]], event.value)
    where = None if event.source == WIDGET and event.who else event.source
    return {
        "label": label + " (not taken)" * (event.action == "clash"),
        "by": ", in ".join(filter(None, [event.who, where])),
        "when": "" if event.at is None else f"{event.at[:16]} UTC",
    }


def _name(answers: Answers, value: Any) -> str:
    if answers.is_yes_or_no and truth(value) is not None:
        return "Yes" if truth(value) else "No"
    return _text(value)


def _keys(answers: Answers) -> list[str]:
    """A digit never stands for another number."""
    names = list(map(_text, answers.values))
    if answers.is_yes_or_no:
        return ["y" if truth(value) else "n" for value in answers.values]
    if answers.are_numbers:
        return names if all(len(name) == 1 for name in names) else [""] * len(names)
    has_digits = any(letter.isdigit() for name in names for letter in name)
    keys = _LETTERS if has_digits else _DIGITS + _LETTERS
    return [*keys, *[""] * len(names)][: len(names)]


def _text(value: Any) -> str:
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return text.encode(errors="replace").decode()
