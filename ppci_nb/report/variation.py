"""The answers of `Result.projection`, `Result.curve` and `Result.learn_policy`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.groups import EVERYONE, simultaneous
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Section, Table
from ppci_nb.errors import Message
from ppci_nb.estimands.terms import INTERCEPT
from ppci_nb.followups.kept import KeptEffect
from ppci_nb.followups.policy import Learned
from ppci_nb.followups.variation import Varying
from ppci_nb.report.along import in_words, some_points
from ppci_nb.report.followup import FollowUp
from ppci_nb.report.paper.entries import Entry, Model
from ppci_nb.report.paper.estimates import background, of_entries
from ppci_nb.report.paper.exhibit import Exhibit
from ppci_nb.report.paper.facts import Facts, point_names
from ppci_nb.report.paper.tabulated import Tabulated
from ppci_nb.report.table import cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN = 40


class _OfScores(FollowUp, Tabulated):
    def __init__(
        self, effect: KeptEffect, estimates: Estimates, fit: Facts, warnings: Sequence[Message]
    ) -> None:
        self._effect, self._fit, self.level = effect, fit, fit.overview["level"]
        self.warnings = [*warnings, *fit.warnings]
        labels = estimates.labels
        self.table = pd.DataFrame(
            {
                "outcome": [label.outcome for label in labels],
                "group": EVERYONE,
                "term": [label.term for label in labels],
                "at": [np.nan if label.at is None else label.at for label in labels],
                **simultaneous(estimates, self.level, 0),
            }
        )
        self.covariance = pd.DataFrame(estimates.covariance)

    def summary(self) -> pd.DataFrame:
        return self.table.copy()

    def _fields(self) -> dict[str, Any]:
        rows = self.table.astype({"outcome": str}).to_dict("records")
        return {"table": rows, "level": self.level, "warnings": self.warnings}

    @property
    def _subject(self) -> str:
        label = self._effect.label
        outcome = label.outcome if label.label is None else f"{label.outcome} = {label.label}"
        return f"{'effect on' if self._fit.procedure.is_effect else 'mean of'} {outcome}"

    def _as_exhibit(
        self, names: Sequence[str], notes: Sequence[str], digits: int | None, together: bool
    ) -> Exhibit:
        rows = [Entry.of(*named) for named in zip(self.table.itertuples(), names, strict=True)]
        notes = [*notes, *background(self._fit, of_scores=True)]
        model = replace(
            Model.of(self._fit),
            entries=rows,
            title=self._section().title,
            has_draws=False,
            warnings=self.warnings,
        )
        return of_entries(model, [("", rows)], notes, digits, together)

    def _with_warnings(self, finding: str) -> str:
        return " ".join([finding, *(f"Warning: {warning}" for warning in self.warnings)])


class Variation(_OfScores):
    """How an effect varies. Made by `Result.projection` and `Result.curve`.

    Attributes:
        table, covariance: as a result has them.
        p_value: of the test that the effect does not vary; NaN with too few clusters for one.
        warnings: the fit's, and any of its own.
    """

    def __init__(self, effect: KeptEffect, found: Varying, fit: Facts) -> None:
        super().__init__(effect, found.estimates, fit, found.warnings)
        self._found = found
        self.p_value = np.nan if found.equality.p_value is None else found.equality.p_value

    def _figure(self) -> Figure:
        from ppci_nb.display import figure as style
        from ppci_nb.display.plots import Curve, band_figure, forest

        rows, axis = self.table, self._found.axis
        if rows["at"].notna().any():
            null = 0.0 if self._fit.procedure.is_effect else None
            return band_figure([Curve(rows, self._subject)], self.level, axis, null)
        rows, label = rows[rows["term"] != INTERCEPT][:_MAX_SHOWN], self._subject
        values = rows[
            ["estimate", "low", "high", "simultaneous_low", "simultaneous_high"]
        ].to_numpy()
        if not axis:  # Slopes in different units share an axis as multiples of a term's spread.
            values = values * np.array(self._found.spreads)[: len(rows), None]
            label = f"change in the {label}, for one standard deviation of each term"
        figure, (axes,) = style.canvas(1.1 + 0.26 * len(rows))
        forest(axes, list(rows["term"]), values, f"{wording.level(self.level)} interval")
        axes.set_xlabel(wording.shortened(label, 90))
        style.legend(figure, axes)
        return style.finished(figure, f"Forest plot of the {label}. {self._test()}")

    def _test(self) -> str:
        return in_words(asdict(self._found.equality))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"p_value": self.p_value, "notes": self._notes()}

    def _exhibit(self, digits: int | None) -> Exhibit:
        axis, points = self._found.axis, point_names(self.table)
        names = [
            f"{axis} = {point}" if point else term
            for term, point in zip(self.table["term"], points, strict=True)
        ]
        return self._as_exhibit(names, [self._test(), *self._notes()], digits, bool(axis))

    def _notes(self) -> list[str]:
        return [*self._found.notes, *self._effect.notes]

    def _section(self) -> Section:
        rows, axis = self.table, self._found.axis
        if rows["at"].notna().any():
            rows = some_points(rows)
            shown = cells(rows, [*map(wording.number, rows["at"])], self.level, axis)
        else:
            shown = cells(rows[:_MAX_SHOWN], list(rows["term"][:_MAX_SHOWN]), self.level)
        notes = self._notes()
        if self._fit.procedure.is_effect:
            notes.append("This describes for whom the effect is larger, not what makes it so.")
        return Section(
            f"The {self._subject}, " + (f"by {axis}" if axis else "projected on the covariates"),
            self._with_warnings(self._test()),
            explanation=[" ".join(notes)],
            tables=[shown],
            plots=["variation"],
        )


class Policy(_OfScores):
    """A rule for whom to treat. Made by `Result.learn_policy`.

    Attributes:
        rule: gives each row of a frame its treatment, as `APE(policy=)` wants.
        table: its gain for each row of the target, net of the cost, over treating nobody and over
            treating everybody. It is measured on rows that did not choose the rule.
        has_gain: whether both intervals lie above zero.
        leaves: the rule's groups, with their shares and their held-out effects.
        warnings: the fit's, and any of its own.
    """

    def __init__(self, effect: KeptEffect, learned: Learned, cost: float, fit: Facts) -> None:
        super().__init__(effect, learned.gains, fit, learned.warnings)
        self.rule, self.leaves, self._cost = learned.rule, learned.leaves, cost
        self._held_out, self.has_gain = learned.held_out, bool((self.table["low"] > 0).all())

    def _figure(self) -> Figure:
        """The held-out effect in each of the rule's groups."""
        from ppci_nb.display import figure as style
        from ppci_nb.display.plots import forest

        leaves, z = self.leaves, float(critical_value(self.level, np.inf))
        figure, (axes,) = style.canvas(1.1 + 0.3 * len(leaves))
        values = leaves["effect"].to_numpy()[:, None] + np.outer(leaves["se"], [0, -z, z])
        forest(axes, list(leaves["who"]), values, f"{wording.level(self.level)} interval")
        style.name_rows(axes, list(leaves["who"]), 60)
        if leaves["treated"].any():
            treated = np.flatnonzero(leaves["treated"])
            axes.plot(
                values[treated, 0], treated, "o", color=style.ORANGE, label="the rule treats them"
            )
        axes.set_xlabel(wording.shortened(f"{self._subject}, in held-out rows", 60))
        style.legend(figure, axes)
        return style.finished(figure, f"The effect in each group of the rule: {self.rule}.")

    def _fields(self) -> dict[str, Any]:
        rule = {"rule": repr(self.rule), "has_gain": self.has_gain, "cost": self._cost}
        return super()._fields() | rule | {"leaves": self.leaves.to_dict("records")}

    def _exhibit(self, digits: int | None) -> Exhibit:
        notes = [f"The rule is: {self.rule}.", *self._section().explanation]
        names = [f"Gain {term}" for term in self.table["term"]]
        return self._as_exhibit(names, notes, digits, together=False)

    def _section(self) -> Section:
        verdict = "The data do not show that any rule beats treating everybody, or nobody."
        if self.has_gain:
            verdict = "It does better than treating nobody, and than treating everybody."
        elif len(self.leaves) > 1:
            verdict = "It is not clearly better than the better of treating everybody or nobody."
        leaves = [
            [
                wording.shortened(leaf.who, 160),
                "treat" if leaf.treated else "do not",
                wording.percent(leaf.share),
                f"{wording.number(leaf.effect, leaf.se)} ({wording.number(leaf.se)})",
            ]
            for leaf in self.leaves.itertuples()
        ]
        net = f", less a cost of {self._cost:g} for each one treated" if self._cost else ""
        explanation = (
            f"Gains are in {self._effect.label.outcome} for each row of the target{net}. Half of "
            f"the rows chose the rule, and the other half, with {self._held_out:,} labels, "
            "measure it. Its APE on these same data would flatter it."
        )
        return Section(
            "Whom to treat",
            self._with_warnings(f"The rule is: {self.rule}. {verdict}"),
            explanation=[" ".join([explanation, *self._effect.notes])],
            tables=[
                cells(self.table, list(self.table["term"]), self.level, "Gain", together=False),
                Table(["Who", "Rule", "Share", "Effect (SE)"], leaves),
            ],
            plots=["leaves"] * (len(leaves) > 1),
        )
