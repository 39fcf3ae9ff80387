"""Which rows are compared with which, and how the comparisons add up to the table."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.estimates import Label
from ppci_nb.data.adoption import Adoption
from ppci_nb.data.records import Response
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import show

PANEL_SIGNS = {"untreated": -1.0, "treated": 1.0}
CELL_SIGNS = {
    "controls before": 1.0,
    "controls after": -1.0,
    "cohort before": -1.0,
    "cohort after": 1.0,
}
_MIN_LABELS = 2


@dataclass(frozen=True)
class Rules:
    """The fields of `DiD`."""

    start: Hashable
    time: Hashable
    unit: Hashable | None
    controls: str
    base: str


@dataclass(frozen=True, eq=False)
class Comparison:
    """One cohort against its controls, in one period against a base period."""

    cohort: int
    period: int
    base: int
    rows: Integers
    """In a panel, each unit's row in the base period; else the rows of all four cells."""
    arm: Integers
    """For each of `rows`, its place in `signs`."""
    later: Integers | None = None
    """In a panel, each unit's row in `period`."""

    @property
    def signs(self) -> dict[str, float]:
        return CELL_SIGNS if self.later is None else PANEL_SIGNS

    @property
    def treated(self) -> Integers:
        return self.rows[self.arm == len(self.signs) - 1]

    @property
    def cells(self) -> Iterator[tuple[Integers, float]]:
        """The four sets of rows, with their signs."""
        for arm, sign in enumerate(self.signs.values()):
            inside = self.arm == arm
            if self.later is None:
                yield self.rows[inside], sign
            else:
                yield from ((self.later[inside], sign), (self.rows[inside], -sign))


@dataclass(frozen=True, eq=False)
class Plan:
    comparisons: Sequence[Comparison]
    event_times: Floats
    shares: Floats
    """(1 + event times, comparisons): in the overall effect, and in that at each event time."""
    are_not_yet: bool
    """Whether the controls include those who are treated later."""
    notes: Sequence[Message]
    warnings: Sequence[Message]

    @classmethod
    def of(cls, adoption: Adoption, rules: Rules, weight: Floats, is_labeled: Mask) -> Plan:
        """Overall, a cohort counts by its size, and its treated periods count equally."""
        notes, warnings = list[Message](), list(_of_always_treated(adoption, rules))
        cohorts = adoption.cohort[weight > 0]
        are_not_yet = rules.controls == "not-yet" or adoption.never not in cohorts
        if are_not_yet and rules.controls == "never":
            warnings.append(
                Message(
                    "Every unit is treated in the end, so the controls are those not yet treated, "
                    "and periods in which there are none are left out. If that is the question "
                    "that you mean, pass controls='not-yet'.",
                    "no-never-treated",
                    option="controls",
                )
            )
        possible = list(_comparisons(adoption, are_not_yet, rules.base, weight > 0))
        kept, lacking = list[Comparison](), list[Comparison]()
        for one in possible:
            enough = (
                is_labeled[rows].sum() >= min(len(rows), _MIN_LABELS) for rows, _ in one.cells
            )
            (kept if all(enough) else lacking).append(one)
        if not any(one.period >= one.cohort for one in kept):
            raise _nothing_to_compare(rules, bool(lacking))
        if lacking:
            names = [
                f"cohort {adoption.names[c.cohort]} in {adoption.names[c.period]}" for c in lacking
            ]
            warnings.append(
                Message(
                    f"The effects of {wording.listed(names[:5])}{' and others' * (len(names) > 5)} "
                    f"are left out, as the cohort or its controls have under {_MIN_LABELS} labels "
                    "in that period or its base. The averages are over the rest. Label rows in "
                    "every period.",
                    "effects-left-out",
                )
            )
        notes += _of_absences(adoption)
        warnings += _of_missing_comparisons(adoption, weight > 0, possible, are_not_yet)
        if adoption.never not in cohorts:
            last = adoption.names[cohorts.max()]
            text = f"Those first treated in {last} have no controls, and serve only as controls."
            notes.append(Message(text, "cohort-left-out"))
        cohort, since = np.array([[one.cohort, one.period - one.cohort] for one in kept]).T
        treated_periods = np.bincount(cohort, since >= 0)[cohort].clip(min=1)
        steps = np.unique(since)
        shares = np.vstack([(since >= 0) / treated_periods, since == steps[:, None]])
        shares *= [weight[one.treated].sum() for one in kept]
        shares /= shares.sum(axis=1, keepdims=True)
        return cls(kept, steps * adoption.step, shares, are_not_yet, notes, warnings)

    def labels(self, response: Response, group: Hashable | None = None) -> list[Label]:
        whose = response.column, response.label, group
        events = [Label(*whose, "event time", at=float(time)) for time in self.event_times]
        return [Label(*whose, "overall"), *events]

    def row_weights(self, weight: Floats) -> Floats:
        """(rows, estimates): with no covariates, the estimates are these times the outcomes."""
        found = np.zeros((len(weight), len(self.shares)))
        for one, shares in zip(self.comparisons, self.shares.T, strict=True):
            for rows, sign in one.cells:
                found[rows] += np.outer(sign * weight[rows] / weight[rows].sum(), shares)
        return found


def _comparisons(
    adoption: Adoption, are_not_yet: bool, base: str, counts: Mask
) -> Iterator[Comparison]:
    by_period = [np.flatnonzero((adoption.period == t) & counts) for t in range(adoption.never)]
    for cohort in np.setdiff1d(adoption.cohort, [0, adoption.never]).tolist():
        for period in range(adoption.never):
            nearest = period - 1 if period < cohort and base == "previous" else cohort - 1
            if nearest < 0 or nearest == period:
                continue
            # Any untreated period will do for a base, should no unit be in both with the nearest.
            for before in range(nearest, -1, -1):
                is_control = adoption.cohort > (
                    max(period, nearest) if are_not_yet else adoption.never - 1
                )
                is_treated = adoption.cohort == cohort
                then, now = (
                    rows[(is_control | is_treated)[rows]]
                    for rows in (by_period[before], by_period[period])
                )
                one = _compared(adoption, Comparison(cohort, period, before, then, then), now)
                if before != period and all(len(rows) for rows, _ in one.cells):
                    yield one
                    break
                if period < cohort:  # A placebo is of no use under another base.
                    break


def _compared(adoption: Adoption, of_base: Comparison, now: Integers) -> Comparison:
    """From one with only its base period's rows, and the rows of the later period."""
    then, is_treated = of_base.rows, adoption.cohort == of_base.cohort
    if adoption.unit is None:
        rows = np.concatenate([then, now])
        arm = 2 * is_treated[rows] + (adoption.period[rows] == of_base.period)
        return replace(of_base, rows=rows, arm=arm)
    _, i, j = np.intersect1d(adoption.unit[then], adoption.unit[now], return_indices=True)
    return replace(of_base, rows=then[i], arm=1 * is_treated[then[i]], later=now[j])


def _of_always_treated(adoption: Adoption, rules: Rules) -> Iterator[Message]:
    if (is_early := adoption.cohort == 0).any():
        yield Message(
            f"{_counted(adoption, is_early)} treated from the first period on, so nothing shows "
            f"them untreated, and they are left out. If they are never treated, give them 0 or a "
            f"gap in {show(rules.start)}.",
            "always-treated",
            option="start",
        )


def _of_absences(adoption: Adoption) -> Iterator[Message]:
    if adoption.unit is not None and np.bincount(adoption.unit).min() < adoption.never:
        is_short = np.bincount(adoption.unit)[adoption.unit] < adoption.never
        yield Message(
            f"The panel is unbalanced: {_counted(adoption, is_short)} absent in some periods. Each "
            "comparison uses the units that are in both of its periods, which supposes that "
            "absence does not follow the outcome's trend.",
            "unbalanced-panel",
        )


def _of_missing_comparisons(
    adoption: Adoption, counts: Mask, possible: Sequence[Comparison], are_not_yet: bool
) -> Iterator[Message]:
    """Treated rows that no comparison has, but for those that lack controls by design."""
    cohort, period = adoption.cohort[counts], adoption.period[counts]
    last = cohort.max() if are_not_yet else adoption.never
    is_treated = (cohort > 0) & (period >= cohort) & (period < last)
    cells = {*zip(cohort[is_treated].tolist(), period[is_treated].tolist(), strict=True)}
    if left := sorted(cells - {(one.cohort, one.period) for one in possible}):
        names = [f"cohort {adoption.names[g]} in {adoption.names[t]}" for g, t in left]
        remedy = "" if adoption.unit is None else " To compare cross-sections, leave unit out."
        yield Message(
            f"The effects of {wording.some_of(names, 5)} are left out, for want of "
            f"{'rows' if adoption.unit is None else 'units'} of the cohort and of its controls "
            f"both then and before the treatment. The averages are over the rest.{remedy}",
            "effects-left-out",
        )


def _counted(adoption: Adoption, rows: Mask) -> str:
    count = rows.sum() if adoption.unit is None else len(np.unique(adoption.unit[rows]))
    noun = wording.count(count, "row" if adoption.unit is None else "unit")
    return f"{noun} {'is' if count == 1 else 'are'}"


def _nothing_to_compare(rules: Rules, lacks_labels: bool) -> InputError:
    if lacks_labels:
        return InputError(
            f"Too few labels: no treated period has {_MIN_LABELS} labels in both the cohort and "
            "its controls, before and after. Label rows in every group and period.",
            code="too-few-rows",
        )
    return InputError(
        "There are no controls, or no periods before the treatment: no treated row can be compared "
        f"with an earlier period and with units that are untreated in both. {show(rules.start)} "
        f"holds the first treated period as {show(rules.time)} writes it, and 0 or a gap for "
        "never.",
        code="no-controls",
        option="start",
    )
