"""The loop of drawing a batch, labeling it and estimating. All that must last is in the store."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.analysis import analyse
from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.chosen_rows import LABEL_CHANCE, Draw, has_label
from ppci_nb.data.new_labels import with_stored_labels
from ppci_nb.errors import InputError
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.showing import shown_columns
from ppci_nb.followups.choosing.wave import Wish, draw_wave, shuffled
from ppci_nb.io.digests import digests
from ppci_nb.io.label_store import UNTOUCHED, Action, Batch, Cell, Event, LabelStore
from ppci_nb.io.origin import listed
from ppci_nb.io.writing import PathLike
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report.result import Result
from ppci_nb.ui.labeling.answers import Answers, answers_of


@dataclass(frozen=True)
class Task:
    """One cell to fill in, as it was when it was shown."""

    place: int
    name: str
    seen: int
    """The number of the cell's last event."""

    @property
    def cell(self) -> Cell:
        return self.place, self.name


class Session:
    """A `tab` is any name for one view of it. Each can undo only what it did itself."""

    def __init__(
        self, pool: Pool, wish: Wish, path: PathLike, answers: Any, show: Any, budget: float | None
    ) -> None:
        self._pool, self._wish, self._budget = pool, wish, budget
        self._given = pool.table.copy()
        self._columns = {str(name): name for name in pool.columns}
        self.answers: dict[str, Answers] = {
            str(name): offered for name, offered in answers_of(pool, answers).items()
        }
        self._shown = shown_columns(pool, show)
        origin = pool.asked.header.origin
        self._had = {
            key: has_label(pool.table[name], origin) for key, name in self._columns.items()
        }
        self._done: dict[Hashable, list[Task]] = defaultdict(list)
        self.store = LabelStore(path)
        self.notes = pool.notes if pool.is_labeled.any() else ()
        """On the labels that the table came with."""
        self._open_store()

    @property
    def table(self) -> pd.DataFrame:
        self.store.refresh()
        return with_stored_labels(self._given, self.store)

    def current(self) -> Task | None:
        """The first cell that has neither a label nor a skip."""
        for cell in self._cells():
            if (event := self._event(cell)).action == "clear":
                return Task(*cell, event.number)
        return None

    def row(self, place: int) -> pd.Series:
        return self._given[self._shown].iloc[[place]].astype(object).iloc[0]

    def counts(self, batches: slice = slice(None)) -> dict[Action, int]:
        """Of rows: those with every label, those with a skip and nothing open, and the rest."""
        counts: dict[Action, int] = {"label": 0, "skip": 0, "clear": 0}
        for place in (place for batch in self.store.batches[batches] for place in batch.places):
            actions = {self._event((place, name)).action for name in self._columns}
            counts["clear" if "clear" in actions else "skip" if "skip" in actions else "label"] += 1
        return counts

    def answer(self, task: Task, given: Any, tab: Hashable) -> None:
        self._record(task, "label", self.answers[task.name].read(given), tab)

    def skip(self, task: Task, tab: Hashable) -> None:
        self._record(task, "skip", None, tab)

    def tabs_that_can_undo(self) -> list[Hashable]:
        return [tab for tab, tasks in self._done.items() if tasks]

    def undo(self, tab: Hashable) -> None:
        if not self._done[tab]:
            raise InputError(
                "Nothing that was done in this tab is left to undo.", code="nothing-to-undo"
            )
        task = self._done[tab][-1]
        number = self.store.record(task.cell, task.seen, "clear")
        self._done[tab].pop()
        if number is None:
            raise InputError(
                "That row has since been changed in another tab, so it stays as it is.",
                code="conflicting-labels",
            )

    def reopen_skipped(self) -> None:
        for cell in self._cells():
            if (event := self._event(cell)).action == "skip":
                self.store.record(cell, event.number, "clear")

    def next_budget(self) -> float:
        """Of the batch to offer; zero if the budget is spent or no row is left."""
        assert self._wish.budget is not None
        cost, spent = self._pool.cost, 0.0
        for batch in self.store.batches:
            spent += cost[list(batch.places)].sum()
        left = self._pool.by_unit(cost * ~self._stored_draw().is_chosen)
        budget = min(self._wish.budget, left.sum(), (self._budget or np.inf) - spent)
        # A draw must be able to pay for any unit, since each has some probability.
        return float(budget) if budget >= left.max() else 0.0

    def draw_batch(self, after: int) -> None:
        """Unless another tab has drawn one since there were `after` batches."""
        table = self.table if self.store.batches else self._given
        if len(self.store.batches) != after:
            return
        if not (budget := self.next_budget()):
            raise InputError(
                "No batch can be drawn: batch= and budget= must each pay for the dearest row or "
                "cluster that is left. Raise them.",
                code="small-budget",
                option="batch",
            )
        with single_threaded_blas():
            wave = draw_wave(self._pool.with_table(table), replace(self._wish, budget=budget))
        self._add_batch(wave.places, wave.draw.column(), after)

    def estimate(self) -> Result:
        asked, table = self._pool.asked, self.table
        columns = [*self._pool.call.frame.columns, LABEL_CHANCE]
        options = {**asked.options, "labeling": "auto"}
        if self._stored_draw().is_chosen.all() and not self.counts()["skip"]:
            predicted = {name for names in asked.named.predictions.values() for name in names}
            columns = [name for name in columns if name not in predicted]
            options["predictions"] = None
        # Both may name a column that is not read here.
        options["categorical"] = [n for n in asked.recoding.categories if n in columns] or None
        if isinstance(missing := options["missing"], Mapping):
            options["missing"] = {n: missing[n] for n in missing if asked.header.find(n) in columns}
        return analyse(table[columns], estimand=asked.estimand, **options)

    def _open_store(self) -> None:
        """Take up the store's draw, or add to it the rows that the table has had chosen since."""
        store, pool = self.store, self._pool
        if store.batches and {*store.batches[0].columns} != {*self._columns}:
            raise InputError(
                f"{store.path} has labels for {listed(store.batches[0].columns)}, not for "
                f"{listed(self._columns)}. Give another path.",
                code="other-table",
                option="path",
            )
        with_stored_labels(self._given, store)  # Refuses another table, and labels that differ.
        stored, given = self._stored_draw().is_chosen, pool.earlier.is_chosen
        if store.batches and not np.any(given & ~stored):
            return
        waiting = np.flatnonzero(given & ~pool.is_labeled & (~stored if store.batches else True))
        if len(waiting) or store.batches:
            order = shuffled(pool, waiting, np.random.default_rng(pool.call.options["seed"]))
            self._add_batch(order, pool.earlier.column(), len(store.batches))
        else:
            self.draw_batch(0)

    def _add_batch(self, places: Integers, probabilities: Floats, after: int) -> None:
        shown = digests(self._given.iloc[places][self._shown])
        self.store.add_batch(Batch([*self._columns], places.tolist(), shown), probabilities, after)

    def _stored_draw(self) -> Draw:
        if (probabilities := self.store.probabilities) is None:
            return self._pool.earlier
        return Draw.read(pd.Series(probabilities)) or Draw(probabilities, probabilities == 1)

    def _cells(self) -> list[Cell]:
        places = (place for batch in self.store.batches for place in batch.places)
        return [(place, name) for place in places for name in self._columns]

    def _event(self, cell: Cell) -> Event:
        if self._had[cell[1]][cell[0]]:
            return Event(0, "label")
        return self.store.latest.get(cell, UNTOUCHED)

    def _record(self, task: Task, action: Action, value: Any, tab: Hashable) -> None:
        number = self.store.record(task.cell, task.seen, action, value)
        if number is None:
            raise InputError(
                "That row was answered in another tab first, and that answer stands.",
                code="conflicting-labels",
            )
        self._done[tab].append(replace(task, seen=number))
