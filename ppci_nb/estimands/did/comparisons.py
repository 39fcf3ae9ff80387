"""Which rows are compared with which, and how the comparisons add up to the table."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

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
            notes.append(
                Message(
                    "Every unit is treated in the end, so the controls are those not yet treated, "
                    "and periods in which there are none are left out.",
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
        notes += _of_absences(adoption, cohorts, kept)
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
            before = period - 1 if period < cohort and base == "previous" else cohort - 1
            if before < 0 or before == period:
                continue
            is_control = adoption.cohort > (
                max(period, before) if are_not_yet else adoption.never - 1
            )
            is_treated = adoption.cohort == cohort
            then, now = (
                rows[(is_control | is_treated)[rows]]
                for rows in (by_period[before], by_period[period])
            )
            if adoption.unit is None:
                rows = np.concatenate([then, now])
                arm = 2 * is_treated[rows] + (adoption.period[rows] == period)
                one = Comparison(cohort, period, before, rows, arm)
            else:
                _, i, j = np.intersect1d(
                    adoption.unit[then], adoption.unit[now], return_indices=True
                )
                one = Comparison(cohort, period, before, then[i], 1 * is_treated[then[i]], now[j])
            if all(len(rows) for rows, _ in one.cells):
                yield one


def _of_always_treated(adoption: Adoption, rules: Rules) -> Iterator[Message]:
    if (is_early := adoption.cohort == 0).any():
        yield Message(
            f"{_counted(adoption, is_early)} treated from the first period on, so nothing shows "
            f"them untreated, and they are left out. If they are never treated, give them 0 or a "
            f"gap in {show(rules.start)}.",
            "always-treated",
            option="start",
        )


def _of_absences(
    adoption: Adoption, cohorts: Integers, kept: Sequence[Comparison]
) -> Iterator[Message]:
    if adoption.unit is not None and np.bincount(adoption.unit).min() < adoption.never:
        is_short = np.bincount(adoption.unit)[adoption.unit] < adoption.never
        yield Message(
            f"The panel is unbalanced: {_counted(adoption, is_short)} absent in some periods. Each "
            "comparison uses the units that are in both of its periods, which supposes that "
            "absence does not follow the outcome's trend.",
            "unbalanced-panel",
        )
    compared = {one.cohort for one in kept if one.period >= one.cohort}
    if idle := sorted({*np.unique(cohorts).tolist()} - {0, adoption.never} - compared):
        yield Message(
            f"No effect is estimated for those first treated in "
            f"{wording.listed([adoption.names[cohort] for cohort in idle])}, for want of controls "
            "or of rows before and after.",
            "cohort-left-out",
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
