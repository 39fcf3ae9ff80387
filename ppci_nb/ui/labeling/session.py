"""The loop of drawing a batch, labeling it and estimating. All that must last is in the store."""

from __future__ import annotations

import getpass
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.analysis import analyse
from ppci_nb.arrays import Integers
from ppci_nb.data.chosen_rows import LABEL_CHANCE, LABEL_CHOSEN, Draw, has_label
from ppci_nb.data.labels.answers import Answers
from ppci_nb.data.labels.collection import Collection
from ppci_nb.data.labels.stored import Stored
from ppci_nb.errors import InputError, Message
from ppci_nb.followups.choosing.answers import answers_of
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.showing import shown_columns
from ppci_nb.followups.choosing.wave import Wish, draw_wave, shuffled
from ppci_nb.io.label_store import TABLE, Action, Cell, Event, LabelStore
from ppci_nb.io.origin import listed, show
from ppci_nb.io.row_keys import RowKey
from ppci_nb.io.spelling import tidy
from ppci_nb.io.writing import PathLike
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report.result import Result


@dataclass(frozen=True)
class Task:
    """One cell to fill in, as it was when it was shown."""

    place: int
    """The row's position in the table."""
    name: str
    seen: int
    """The number of the cell's last event."""

    @property
    def cell(self) -> Cell:
        return self.place, self.name


class Session:
    """A `tab` is any name for one view of it. Each can undo only what it did itself.

    Its cells go by the rows' positions in the table.
    """

    def __init__(
        self,
        pool: Pool,
        wish: Wish,
        path: PathLike,
        answers: Any,
        show: Any,
        budget: float | None,
        who: str | None,
    ) -> None:
        self.store, self._given = LabelStore(path), pool.table.copy()
        key = None if pool.key is None else RowKey.of(self._given, pool.key)
        self._view = Stored(self.store, self._given, key)
        self._key = self._view.key
        if key is None and self._key is not None:
            pool = replace(pool, key=self._key.column).with_table(pool.table)
        self._pool, self._wish, self._budget = pool, wish, budget
        self._who, self._has_own_order = who or _login(), who is not None
        self._order: list[list[int]] | None = None
        self._columns = {str(name): name for name in pool.columns}
        self._shown = shown_columns(pool, show)
        origin = pool.asked.header.origin
        self._had = {
            text: has_label(pool.table[name], origin) for text, name in self._columns.items()
        }
        self._done: dict[Hashable, list[tuple[Task, Event]]] = defaultdict(list)
        """What each tab did, with what stood before."""
        self.notes = pool.notes if pool.is_labeled.any() else ()
        """On the labels that the table came with."""
        opened = self._open_store()
        self.warnings = opened.warnings()
        """On how the table differs from the one that the store knows."""
        # A class that only the store has met is offered too.
        known = opened.table() if opened.past else None
        self.answers: dict[str, Answers] = {
            str(name): offered for name, offered in answers_of(pool, answers, known).items()
        }
        self._add_first_rows(opened.draw)

    @property
    def table(self) -> pd.DataFrame:
        self.store.refresh()
        return self._collection().table()

    def current(self) -> Task | None:
        """The first cell that has neither a label nor a skip."""
        waiting = (cell for cell in self._cells() if self.event(cell).action == "clear")
        return next(map(self.task, waiting), None)

    def task(self, cell: Cell) -> Task:
        latest = self.store.latest.get(self._in_store(cell))
        return Task(*cell, 0 if latest is None else latest.number)

    def event(self, cell: Cell) -> Event:
        """What stands: the store's label, or else the table's, or else a skip or nothing."""
        stored = self._in_store(cell)
        latest = self.store.latest.get(stored) or Event(stored, "clear")
        if latest.action != "label" and self._had[cell[1]][cell[0]]:
            label = tidy(self._given[self._columns[cell[1]]].iloc[cell[0]])
            return Event(stored, "label", label, source=TABLE)
        return latest

    def history(self, cell: Cell) -> list[Event]:
        stored, standing = self._in_store(cell), self.event(cell)
        events = [event for event in self.store.events if event.cell == stored]
        return [*events, standing] if standing.source == TABLE and not standing.number else events

    def answered(self) -> list[tuple[Cell, Event]]:
        """Each cell with a label or a skip, the latest first."""
        self.store.refresh()
        positions = self._stored.positions
        cells = [(int(positions[place]), name) for place, name in self.store.latest]
        cells += [
            (at, name) for name, had in self._had.items() for at in np.flatnonzero(had).tolist()
        ]
        ours = (cell for cell in dict.fromkeys(cells) if cell[0] >= 0 and cell[1] in self._columns)
        found = [(cell, event) for cell in ours if (event := self.event(cell)).action != "clear"]
        return sorted(found, key=lambda pair: -pair[1].number)

    def rows(self, places: list[int], with_key: bool = False) -> pd.DataFrame:
        key = [self._key.column] if with_key and self._key is not None else []
        return self._given.iloc[places][[*dict.fromkeys([*key, *self._shown])]].astype(object)

    def counts(self, batches: slice = slice(None)) -> dict[Action, int]:
        """Of rows: those with every label, those with a skip and nothing open, and the rest."""
        counts: dict[Action, int] = {"label": 0, "skip": 0, "clear": 0}
        for place in (place for batch in self._batches()[batches] for place in batch):
            actions = {self.event((place, name)).action for name in self._columns}
            counts["clear" if "clear" in actions else "skip" if "skip" in actions else "label"] += 1
        return counts

    def answer(self, task: Task, given: Any, tab: Hashable) -> None:
        """`given` is what was typed, or the place of one of the answers offered."""
        answers = self.answers[task.name]
        if not (isinstance(given, str) or given in range(len(answers.values))):
            raise InputError("Choose one of the answers shown.", code="bad-label")
        label = answers.read(given) if isinstance(given, str) else answers.values[given]
        self._record(task, "label", label, tab)
        if answers.values and answers.find(label) is None:
            self.answers[task.name] = answers.having(label)

    def skip(self, task: Task, tab: Hashable) -> None:
        self._record(task, "skip", None, tab)

    def tabs_that_can_undo(self) -> list[Hashable]:
        return [tab for tab, tasks in self._done.items() if tasks]

    def undo(self, tab: Hashable) -> Event:
        """Returns what stands again."""
        if not (done := self._done[tab]):
            raise InputError(
                "Nothing that was done in this tab is left to undo.", code="nothing-to-undo"
            )
        task, before = done[-1]
        who = self._who if before.action == "clear" else before.who
        number = self.store.record(replace(before, who=who, at=None), task.seen)
        done.pop()
        if number is None:
            raise InputError(
                "That row has since been changed in another tab, so it stays as it is.",
                code="conflicting-labels",
            )
        for turn, (earlier, its_before) in enumerate(done):
            if earlier.seen == before.number:  # It stands again, under a new number.
                done[turn] = replace(earlier, seen=number), its_before
        return before

    def reopen_skipped(self) -> None:
        for cell in self._cells():
            if (event := self.event(cell)).action == "skip":
                self.store.record(Event(event.cell, "clear", who=self._who), event.number)

    def next_budget(self) -> float:
        """Of the batch to offer; zero if the budget is spent or no row is left."""
        assert self._wish.budget is not None
        cost = self._pool.cost
        spent = sum(cost[batch].sum() for batch in self._batches())
        left = self._pool.by_unit(cost * ~self._draw().is_chosen)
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
        self._add_batch(wave.places, wave.draw, after)

    def estimate(self) -> Result:
        """Of the rows that have had a chance of a label."""
        asked, draw = self._pool.asked, self._draw()
        had_a_chance = ~np.isnan(draw.probability)
        table = self.table[had_a_chance]
        read = {*self._pool.call.frame.columns, *asked.texts}
        columns = [*(name for name in asked.frame if name in read), LABEL_CHANCE, LABEL_CHOSEN]
        options = {**asked.declared_options, "labeling": "auto"}
        if draw.is_chosen[had_a_chance].all() and not self.counts()["skip"]:
            predicted = {*asked.named.prediction_columns}
            columns = [name for name in columns if name not in predicted]
            options["predictions"] = None
        # Both may name a column that is not read here.
        options["categorical"] = [n for n in asked.recoding.categories if n in columns] or None
        if isinstance(missing := options["missing"], Mapping):
            options["missing"] = {n: missing[n] for n in missing if asked.header.find(n) in columns}
        return analyse(table[columns], estimand=asked.estimand, **options)

    def of_new_rows(self) -> Iterator[Message]:
        if count := int(np.isnan(self._draw().probability).sum()):
            yield Message(
                f"The estimate leaves out {wording.count(count, 'row')} added since the last draw. "
                "The next batch gives them their chance of a label, and they count from then on.",
                "rows-added",
            )

    @property
    def _stored(self) -> Stored:
        if self._view.revision != self.store.revision:
            self._view, self._order = Stored(self.store, self._given, self._key), None
        return self._view

    def _in_store(self, cell: Cell) -> Cell:
        return int(self._stored.places[cell[0]]), cell[1]

    def _collection(self) -> Collection:
        return Collection(self._given, store=self.store, key=self._key)

    def _draw(self) -> Draw:
        return self._stored.draw() or self._pool.earlier

    def _open_store(self) -> Collection:
        """Refuses another table, and labels that differ."""
        if self.store.batches and not {*self._columns} <= {*self._stored.columns}:
            raise InputError(
                f"{self.store.path} has labels for {listed(self._stored.columns)}, not for "
                f"{listed(self._columns)}. Give another path.",
                code="other-table",
                option="path",
            )
        return self._collection()

    def _add_first_rows(self, draw: Draw | None) -> None:
        """Those that were chosen since the store last saw the table; or else a first batch."""
        pool, store = self._pool, self.store
        if not store.batches:
            draw = pool.earlier
        is_waiting = (
            np.zeros(len(pool), bool) if draw is None else draw.is_chosen & ~pool.is_labeled
        )
        for batch in self._batches():
            is_waiting[batch] = False
        if not (store.batches or is_waiting.any()):
            self.draw_batch(0)
        elif draw is not None and (is_waiting.any() or self._stored.lags(draw)):
            rng = np.random.default_rng(pool.call.options["seed"])
            order = shuffled(pool, np.flatnonzero(is_waiting), rng)
            self._add_batch(order, draw, len(store.batches))

    def _add_batch(self, places: Integers, draw: Draw, after: int) -> None:
        with self.store.writing() as writer:
            if len(self.store.batches) == after:
                self._stored.add(writer, draw, places, [*self._columns], self._shown)

    def _batches(self) -> list[list[int]]:
        stored = self._stored
        if self._order is None:
            batches = stored.batches()
            if self._has_own_order:
                rng = np.random.default_rng(list(str(self._who).encode(errors="replace")))
                batches = [shuffled(self._pool, batch, rng) for batch in batches]
            self._order = [batch.tolist() for batch in batches]
        return self._order

    def _cells(self) -> list[Cell]:
        places = (place for batch in self._batches() for place in batch)
        return [(place, name) for place in places for name in self._columns]

    def _record(self, task: Task, action: Action, value: Any, tab: Hashable) -> None:
        before, seen = self.event(task.cell), task.seen
        if before.source == TABLE and not before.number:  # Its history starts with the table's.
            with self.store.writing() as writer:
                self._stored.add(writer, None, np.zeros(0, np.int64), (), ())
            before = replace(before, cell=self._in_store(task.cell))
            seen = self.store.record(before, seen) or -1
        number = self.store.record(Event(before.cell, action, value, self._who), seen)
        if number is None:
            raise self._too_late(self.event(task.cell), action)
        self._done[tab].append((replace(task, seen=number), before))

    def _too_late(self, standing: Event, action: Action) -> InputError:
        where = "in another tab" if standing.who in (None, self._who) else f"by {standing.who}"
        answer = "" if standing.value is None else f", {show(standing.value)},"
        kept = " Yours is kept in its history, under Earlier labels." * (action == "label")
        return InputError(
            f"That row was answered {where} first, and that answer{answer} stands.{kept}",
            code="conflicting-labels",
        )


def _login() -> str | None:
    try:
        return getpass.getuser()
    except (OSError, KeyError):  # A container's user may have no name.
        return None
