"""The widget. The browser gets one plain `screen` at a time, and sends back what was pressed."""

from __future__ import annotations

import threading
from importlib.resources import files
from typing import Any

import anywidget
import pandas as pd
import traitlets

from ppci_nb import wording
from ppci_nb.report.anytime import MIN_LABELS
from ppci_nb.report.result import Result
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.labeling import screens
from ppci_nb.ui.labeling.session import Session, Task
from ppci_nb.ui.notebook.worker import FITTING

_STOPPING = (
    "It is fine to stop when the interval is narrow enough, or the budget is spent. If you stop "
    "because the answer looks clear, as when it excludes zero, report the interval for any time, "
    f"which shows from {MIN_LABELS} labels on. The plain one would find effects that are not there."
)


class Labeler(anywidget.AnyWidget):
    """Made by `ppci.label`.

    Attributes:
        table: the data with the labels so far and `label_chance`, to pass to `ppci.estimate`.
        result: the estimate after the last whole batch; None until there is one, and from when a
            label is changed until the batch in hand is done.
    """

    _esm = files(__package__).joinpath("labeler.js").read_text("utf-8")
    _css = files(__package__).joinpath("labeler.css").read_text("utf-8")
    _screen = traitlets.Dict().tag(sync=True)

    def __init__(self, session: Session, width: float | None, planned: float) -> None:
        super().__init__()
        self._session, self._width, self._planned = session, width, planned
        self._busy = threading.Lock()
        self._answers: dict[int, Result | str] = {}
        """By the number of batches; a text says why there is no estimate."""
        self._estimated_at: tuple[int, int] | None = None
        self.result: Result | None = None
        self._show()
        self.on_msg(lambda widget, message, buffers: self._receive(message))

    @property
    def table(self) -> pd.DataFrame:
        return self._session.table

    def __repr__(self) -> str:
        return f"A widget for labeling, into {self._session.store.path.name}. It needs Jupyter."

    def _receive(self, message: dict[str, Any]) -> None:
        """Always answers, since the browser takes no further key until then."""
        problem, view = "", {}
        with self._busy:
            try:
                view = self._act(message)
            except Exception as error:
                is_entry = message.get("action") in ("answer", "skip", "change")
                problem = "Not saved. " * is_entry + one_line(error)
            try:
                self._show(message.get("tab"))
            except Exception as error:
                problem = problem or one_line(error)
            reply = {"tab": message.get("tab"), "problem": problem, "screen": self._screen}
            self.send(reply | view)

    def _act(self, message: dict[str, Any]) -> dict[str, Any]:
        """Returns what only that tab is to see."""
        session, action, tab = self._session, message["action"], message["tab"]
        if action == "change":
            session.answer(Task(**message["task"]), message["value"], tab)
            self._forget_estimates()
        if action in ("find", "change"):
            return {"earlier": screens.earlier(session, message["query"], message["page"])}
        if action == "open":
            return {"opened": screens.opened(session, (message["place"], message["name"]))}
        if action == "answer":
            session.answer(Task(**message["task"]), message["value"], tab)
        elif action == "skip":
            session.skip(Task(**message["task"]), tab)
        elif action == "undo":
            if session.undo(tab).action == "label":
                self._forget_estimates()
        elif action == "reopen":
            session.reopen_skipped()
        elif action == "batch":
            with FITTING:
                session.draw_batch(message["after"])
        return {}

    def _forget_estimates(self) -> None:
        """They rest on a label that no longer stands."""
        self.result, self._estimated_at = None, None
        self._answers.clear()

    def _show(self, tab: Any = None) -> None:
        session, store = self._session, self._session.store
        task, batch, whole = session.current(), session.counts(slice(-1, None)), session.counts()
        if task is None and self._estimated_at != (len(store.batches), store.last_event):
            self.send({"tab": tab, "working": "Saved. Estimating…"})
            self._estimate()
        self._screen = {
            "batches": len(store.batches),
            "done": batch["label"] + batch["skip"],
            "size": sum(batch.values()),
            "labeled": whole["label"],
            "skipped": whole["skip"],
            "file": store.path.name,
            "undo": session.tabs_that_can_undo(),
            "task": None if task is None else screens.task(session, task),
            "warnings": [*map(str, session.warnings)],
            "summary": self._summary() if task is None else None,
        }

    def _estimate(self) -> None:
        store = self._session.store
        try:
            with FITTING:
                self._answers[len(store.batches)] = self.result = self._session.estimate()
        except Exception as error:  # As when a first batch is too small. Labeling must go on.
            self._answers[len(store.batches)] = one_line(error)
        self._estimated_at = len(store.batches), store.last_event

    def _summary(self) -> dict[str, Any]:
        latest, budget = self._answers[max(self._answers)], self._session.next_budget()
        results = [fit for fit in self._answers.values() if isinstance(fit, Result)]
        summary = {
            "history": [_history_row(fit, results[0].se) for fit in results]
            if len(results) > 1
            else [],
            "next": f"Label the next batch ({budget:,.6g})" if budget else "",
            "notes": [*self._session.notes, _STOPPING],
        }
        if isinstance(latest, str):
            return summary | {"headline": "No estimate yet", "lines": [latest], "warnings": []}
        record, width = latest.to_dict(), latest.ci[1] - latest.ci[0]
        lines = [
            f"{wording.level(latest.level)} interval {wording.interval(*latest.ci, latest.se)}, "
            f"which is {wording.number(width, latest.se)} wide.{self._against_aim(width)}",
            record["meaning"],
        ]
        if latest.n_labeled >= MIN_LABELS:
            ends = wording.interval(*latest.anytime(self._planned).ci, latest.se)
            lines.insert(
                1,
                f"For stopping at any time, it is {ends}, as result.anytime({self._planned:.0f}) "
                "gives.",
            )
        if not budget:
            lines.append("The budget is spent, or every row is drawn.")
        name = record.get("row_name", record["estimand"])
        headline = f"{name} = {wording.number(latest.estimate, latest.se)}"
        warnings = [*self._session.of_new_rows(), *latest.warnings]
        return summary | {"headline": headline, "lines": lines, "warnings": warnings}

    def _against_aim(self, width: float) -> str:
        if self._width is None:
            return ""
        reached = "That meets your aim of" if width <= self._width else "Your aim is"
        return f" {reached} {self._width:g}."


def _history_row(result: Result, precision: float) -> list[str]:
    low, high = result.ci
    return [
        f"{result.n_labeled:,}",
        wording.number(result.estimate, precision),
        wording.interval(low, high, precision),
        wording.number(high - low, precision),
    ]
