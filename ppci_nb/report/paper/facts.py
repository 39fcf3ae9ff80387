"""What a result is about, in the words that its table, its comparisons and its methods share."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.display.topic import Records
from ppci_nb.estimands.declaration import estimand_saved_as
from ppci_nb.estimands.prose import Fit, Prose, names
from ppci_nb.report import table, topics
from ppci_nb.report.labels import restored
from ppci_nb.report.paper import numbers
from ppci_nb.report.paper.procedure import Procedure


class Facts:
    def __init__(self, records: Records) -> None:
        self.records, self.overview = records, records["overview"]
        self.procedure = Procedure.of(records)
        self.options: Mapping[str, Any] = records["provenance"]["options"]
        self.models: Mapping[str, str] = self.overview["models"]
        self.estimand: str = self.overview["estimand"]
        self.scale: str = self.overview["scale"]
        self.level = wording.level(self.overview["level"])
        self.warnings = topics.warnings(records)
        self.has_draws = "posterior" in records
        self.version: str = records["provenance"]["versions"]["ppci_nb"]

    def __reduce__(self) -> tuple[type[Facts], tuple[Records]]:
        """Without its prose, whose class another process may lack."""
        return type(self), (self.records,)

    @cached_property
    def prose(self) -> Prose:
        declared, procedure = estimand_saved_as(self.estimand), self.procedure
        leading = self.rows[self.rows["is_leading"]]
        fit = Fit(
            name=self.estimand,
            title=procedure.title,
            is_effect=procedure.is_effect,
            phrase=procedure.phrase,
            among=procedure.among,
            outcomes=self.outcomes,
            has_classes=self.has_classes,
            has_denominator=self.options.get("per") is not None,
            is_of_risks=self._is_of_risks,
            terms=list(dict.fromkeys(self.rows["bare_term"])),
            leading_terms=list(dict.fromkeys(leading["bare_term"])),
            points=list(dict.fromkeys(filter(None, point_names(leading)))),
            axis=self.records.get("along", {}).get("axis", ""),
            scale=self.scale,
            treatment=procedure.treatment,
            covariates=self.overview["covariates"],
            settings=procedure.settings,
            predictions=procedure.predictions,
            has_unlabeled=self.has_unlabeled,
            has_balancing_weights="riesz" in self.models,
            imputation=self.learner("imputation"),
            is_targeted=self.overview["method"] != "ee",
            has_draws=self.has_draws,
            is_adaptive=self.options["regression"] == "auto" and not self._has_known_weights,
            instrument=self.records.get("instrument", {}),
            surrogacy=self.records.get("surrogacy", {}),
        )
        return Prose(fit) if declared is None else declared.prose(fit)

    @property
    def _is_of_risks(self) -> bool:
        limits = self.records["table"].get("limits", np.zeros((0, 2)))
        means = limits[~self.records["table"]["is_leading"][: len(limits)]]
        return bool(len(means) and (means == (0, 1)).all() and self.options["bounds"] is None)

    @property
    def is_transported(self) -> bool:
        """Whether it is an effect in the first table, carried to the population of the second."""
        is_beyond = self.overview["kappa"] == 0 and self.procedure.is_one_table is False
        return is_beyond and self.procedure.is_effect and self.prose.can_be_transported

    @property
    def _has_known_weights(self) -> bool:
        return self.learner("riesz", "kind") == "known" and self.learner("labeling", "kind") in (
            "",
            "known",
        )

    def learner(self, role: str, key: str = "prose") -> str:
        """Empty if no model had that role."""
        return self.procedure.learners.get(role, {}).get(key, "")

    @cached_property
    def rows(self) -> pd.DataFrame:
        return table.marked(self.records)

    @cached_property
    def outcomes(self) -> list[str]:
        return list(dict.fromkeys(map(str, self.rows["outcome"])))

    @cached_property
    def by(self) -> str | None:
        """The column of the groups, if the table has any."""
        has_groups = len(set(map(str, self.rows["group"]))) > 1
        return str(restored(self.options["by"])) if has_groups else None

    @property
    def fixed_effects(self) -> list[str]:
        return list(self.procedure.settings.get("fixed_effects", ()))

    @property
    def has_classes(self) -> bool:
        return self.overview["responses"] > len(self.outcomes)

    def measure(self, outcome: str) -> str:
        per = self.options.get("per")
        return outcome if per is None else f"{outcome} per {per}"

    @property
    def title(self) -> str:
        outcomes = names([self.measure(outcome) for outcome in self.outcomes])
        title = self.prose.title(outcomes)
        return f"{title}, by {self.by}" if self.by else title

    @property
    def axis_labels(self) -> dict[str, str]:
        """For a plot of all the leading rows, and for one of the first response's."""
        whole = "each outcome" if self.outcomes[1:] else self.outcomes[0]
        return {
            key: self.prose.axis_label(self.measure(wording.shortened(outcome)))
            for key, outcome in (("axis", whole), ("first_axis", self.overview["outcome"]))
        }

    def counts(self, outcome: str) -> tuple[int, int] | None:
        """The labeled and the unlabeled rows of one outcome. Older files have only the first's."""
        first, unlabeled = self.overview["n_labeled"], self.overview["n_unlabeled"]
        labeled = self.procedure.labeled.get(outcome)
        if outcome not in self.outcomes:  # A function of several outcomes.
            sizes = set(self.procedure.labeled.values())
            labeled = sizes.pop() if len(sizes) == 1 else None
        elif labeled is None and outcome == self.outcomes[0]:
            labeled = first
        if labeled is not None and self.overview.get("imputes_dropouts"):
            return labeled, unlabeled  # The dropouts are in neither count.
        return None if labeled is None else (labeled, first + unlabeled - labeled)

    @property
    def has_unlabeled(self) -> bool:
        return any(counts[1] for name in self.outcomes if (counts := self.counts(name)))

    @property
    def has_one_size(self) -> bool:
        """Whether every outcome is known to have the same number of labels."""
        sizes = {self.counts(name) for name in self.outcomes}
        return len(sizes) == 1 and None not in sizes

    def sizes(self, noun: str) -> str:
        known = {name: counts for name in self.outcomes if (counts := self.counts(name))}
        if self.has_one_size:
            return _sizes(*known[self.outcomes[0]], noun)
        return "; ".join(f"{_sizes(*counts, noun)} for {name}" for name, counts in known.items())

    @property
    def denominator(self) -> str:
        """A rate's, or the treatment of a LATE."""
        if "instrument" in self.records:
            return f"the treatment {self.records['instrument']['treatment']}"
        return f"the denominator {self.options['per']}"

    @property
    def is_pooled(self) -> bool:
        if self.overview["kappa"] == 0:  # An estimand may imply that target.
            return False
        """Whether the target is all the rows together."""
        labeled, unlabeled = self.overview["n_labeled"], self.overview["n_unlabeled"]
        if self.options["target"] in ("pooled", "rows") or not unlabeled:
            return True
        return bool(self.overview["kappa"] == labeled / (labeled + unlabeled))

    def target(self, nouns: str) -> str:
        """Completes "The target population was ..."."""
        if self.options["target"] == "rows":
            return f"exactly these {nouns}, with a finite-population correction"
        if self.is_pooled:
            return f"that of all the {nouns} together"
        is_one_sample = self.overview["kappa"] in (0, 1)
        return f"{'that of the' if is_one_sample else 'a mixture of'} {self.population(nouns)}"

    def population(self, nouns: str) -> str:
        """The rows that stand for the target."""
        kappa = self.overview["kappa"]
        if self.is_pooled:
            return f"all {nouns}"
        if kappa in (0, 1):
            return f"{'labeled' if kappa else 'unlabeled'} {nouns}"
        shares = f"{wording.percent(kappa)} labeled and {wording.percent(1 - kappa)} unlabeled"
        return f"{shares} {nouns}"

    @property
    def is_plain(self) -> bool:
        """Whether it is the textbook estimator for complete data, with nothing cross-fitted."""
        return "riesz" not in self.models and "imputation" not in self.models

    @property
    def method(self) -> str:
        return "one-step posterior" if self.has_draws else self.cross_fitted_method

    @property
    def cross_fitted_method(self) -> str:
        """With posterior draws, that of the guide, whose scores the follow-ups use."""
        if self.is_plain:
            return self.prose.plain_method
        if "riesz" not in self.models:
            return "prediction-powered"
        return "debiased ML" if self.overview["method"] == "ee" else "TMLE"

    @property
    def interval(self) -> str:
        if not self.has_draws:
            return "confidence interval"
        is_approximate = self.records["posterior"]["sampler"] == "svi"
        return "approximate credible interval" if is_approximate else "credible interval"


def point_names(rows: pd.DataFrame) -> list[str]:
    """Each row's `at`, or nothing."""
    values = rows["at"].dropna().tolist()
    named = dict(zip(values, numbers.points(values), strict=True))
    return [named.get(at, "") for at in rows["at"]]


def _sizes(labeled: int, unlabeled: int, noun: str) -> str:
    if not unlabeled:
        return f"{wording.count(labeled, noun)}, all labeled"
    return f"{labeled:,} labeled and {wording.count(unlabeled, f'unlabeled {noun}')}"
