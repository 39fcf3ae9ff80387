"""Which label a cell gets, when the table, the record and new sources may each have one.

A *voice* is one person in one source. A voice that changes its answer corrects itself. Two voices
that differ make a dispute, which only the user settles.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Literal

from ppci_nb.data.labels.filling import agree
from ppci_nb.io.label_store import IN_EFFECT, MEAN, SETTLING, TABLE, WIDGET, Cell, Event, is_a_file
from ppci_nb.io.spelling import loosely

Rule = Literal["new", "table", "majority", "mean"]
RULES: Mapping[Rule, str] = {
    "new": "to replace earlier labels",
    "table": "to keep the earlier labels",
    "majority": "to take the commonest answer",
    "mean": "to average them, if they are amounts",
}


@dataclass(frozen=True)
class Verdict:
    cell: Cell
    opinions: Sequence[Event]
    """The last word of each voice that still counts."""
    winner: Event | None
    """None if there is no label, or the dispute is open."""
    replaced: Any
    """What stood before, in the table or the record, if that was another label."""
    events: Sequence[Event]
    """To add to the record."""
    heard: Sequence[Event]
    """All that was ever said of the cell, whatever became of it, oldest first."""

    @property
    def label(self) -> Any:
        return None if self.winner is None else self.winner.value

    @property
    def is_disputed(self) -> bool:
        return not _are_unanimous(self.opinions)

    @property
    def is_open(self) -> bool:
        return self.is_disputed and self.label is None


@dataclass(frozen=True)
class Hearing:
    """All that is said of one cell."""

    cell: Cell
    in_table: Any
    past: Sequence[Event]
    """In the record that is added to, oldest first."""
    offers: Sequence[Event]
    stores: Mapping[str, Sequence[Event]]
    """The past of each other store that offers a label. That label speaks for all of it."""

    def verdict(self, rule: Rule | None = None, ruling: Event | None = None) -> Verdict:
        """A `ruling` is the user's own answer, which ends any dispute."""
        backers = self._backers()
        standing = backers[0].value if backers else None
        of_table = self._of_table(standing, insists=rule == "table")
        fresh = [offer for offer in self.offers if self._is_fresh(offer)]
        kept = [old for old in backers if not any(self._corrects(new, old) for new in fresh)]
        opinions, heard = [*kept, *of_table, *fresh], self._heard(fresh)
        winner: Event | None
        if ruling is not None and not _is_heard(ruling, self.past):
            winner, fresh = ruling, [*fresh, ruling]
        elif _are_unanimous(opinions):
            winner = next(iter(opinions), None)
        elif rule == "mean":
            winner = self._mean(own_answers(heard), opinions)
            fresh += filter(None, [winner])
        else:
            winner = _by_rule(rule, opinions, fresh or kept, of_table or kept)
        if winner is None:
            return Verdict(self.cell, opinions, None, None, (), heard)
        before = [old for old in (self.in_table, standing) if old is not None]
        replaced = next((old for old in before if not agree(old, winner.value)), None)
        is_news = replaced is not None or (bool(fresh) and bool(backers))
        said = [*of_table, *fresh] if is_news else fresh
        entries = _entries(said, winner, standing)
        return Verdict(self.cell, opinions, winner, replaced, entries, heard)

    def _heard(self, fresh: Sequence[Event]) -> list[Event]:
        """Another store's label gives way to those that it speaks for."""
        of_stores = [
            event if is_a_file(event.source) else replace(event, source=f"{name}: {event.source}")
            for name, past in self.stores.items()
            for event in past
            if event.source != TABLE
        ]
        return [said for said in (*self.past, *of_stores, *fresh) if said.source not in self.stores]

    def _mean(self, answers: Sequence[Event], opinions: Sequence[Event]) -> Event | None:
        """The table's label counts only against a single answer, as it may be made of several."""
        values = [loosely(said.value) for said in (answers if len(answers) > 1 else opinions)]
        amounts = [value for value in values if not isinstance(value, str)]
        if len(amounts) < len(values):
            return None
        return Event(self.cell, "label", loosely(fmean(amounts)), SETTLING, MEAN)

    def _is_fresh(self, offer: Event) -> bool:
        if offer.source in self.stores:  # It is one voice, whoever gave its label.
            return not _is_heard(replace(offer, who=None), self.past)
        return not any(_is_heard(offer, past) for past in (self.past, *self.stores.values()))

    def _corrects(self, new: Event, old: Event) -> bool:
        if new.source in self.stores:
            return new.source == old.source or _is_heard(old, self.stores[new.source])
        return _is_known_voice(new, old)

    def _backers(self) -> list[Event]:
        """The label in effect, and then those that have agreed with it since."""
        turns = [turn for turn, event in enumerate(self.past) if event.action in IN_EFFECT]
        if not turns or (standing := self.past[turns[-1]]).action != "label":
            return []
        since = last_words(self.past[turns[-1] :])
        agreeing = [event for event in since if agree(event.value, standing.value)]
        return agreeing or [standing]

    def _of_table(self, standing: Any, insists: bool) -> list[Event]:
        """The table has a voice, unless it only repeats the record, or an older state of it."""
        if self.in_table is None or (standing is not None and agree(self.in_table, standing)):
            return []
        pasts = [*self.stores.values(), () if standing is None else self.past]
        known = [event.value for past in pasts for event in past]
        if not insists and any(old is not None and agree(old, self.in_table) for old in known):
            return []
        return [Event(self.cell, "label", self.in_table, source=TABLE)]


def _is_heard(offer: Event, past: Sequence[Event]) -> bool:
    """Whether this was its voice's last word. What became of it since then stands."""
    own = [event for event in past if event.value is not None and _is_same_voice(event, offer)]
    return bool(own) and agree(own[-1].value, offer.value)


def last_words(events: Sequence[Event]) -> list[Event]:
    """The last label of each voice."""
    words: list[Event] = []
    for event in events:
        if event.value is not None:
            words = [*(word for word in words if not _is_same_voice(word, event)), event]
    return words


def own_answers(heard: Sequence[Event]) -> list[Event]:
    """What each labeler last said, and did not take back. A table only repeats such answers."""
    answers: list[Event] = []
    for event in heard:
        if event.source != TABLE and event.who != SETTLING:
            answers = [old for old in answers if not _is_known_voice(event, old)]
            answers += [event] * (event.value is not None)
    return answers


def _is_known_voice(new: Event, old: Event) -> bool:
    """Two frames in memory are not known to be one sheet, unless one person gave both."""
    is_traceable = is_a_file(new.source) or new.source == WIDGET or new.who is not None
    return is_traceable and _is_same_voice(new, old)


def _is_same_voice(one: Event, other: Event) -> bool:
    """A file that names nobody may be anybody's."""
    is_unnamed = is_a_file(one.source) and None in (one.who, other.who)
    return one.source == other.source and (is_unnamed or one.who == other.who)


def _are_unanimous(opinions: Sequence[Event]) -> bool:
    return all(agree(opinion.value, opinions[0].value) for opinion in opinions)


def _by_rule(
    rule: Rule | None, opinions: Sequence[Event], new: Sequence[Event], old: Sequence[Event]
) -> Event | None:
    """None if the rule leaves it open, as "new" does between two new sheets."""
    if rule == "majority":
        votes = Counter(
            next(first for first, other in enumerate(opinions) if agree(other.value, one.value))
            for one in opinions
        )
        (leader, most), (_, second) = votes.most_common(2)
        return opinions[leader] if most > second else None
    side = new if rule == "new" else old if rule == "table" else ()
    return side[0] if side and _are_unanimous(side) else None


def _entries(said: Sequence[Event], winner: Event, standing: Any) -> list[Event]:
    """Those that lost come first, so that a history reads in order."""
    lost = [
        replace(event, action="clash") for event in said if not agree(event.value, winner.value)
    ]
    won = [replace(event, action="agree") for event in said if agree(event.value, winner.value)]
    if won and (standing is None or not agree(standing, winner.value)):
        won[0] = replace(won[0], action="label")
    return [*lost, *won]
