"""What a result is about, in the words that its table, its comparisons and its methods share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from ppci_nb import wording
from ppci_nb.display.topic import Records
from ppci_nb.report import table, topics
from ppci_nb.report.labels import restored
from ppci_nb.report.paper.procedure import Procedure

_SUBJECTS = {
    "ATE": "average treatment effect",
    "ATT": "average treatment effect on the treated",
    "APE": "average policy effect",
    "AME": "average marginal effect",
    "Shift": "average effect of a shift in the dose",
    "LATE": "local average treatment effect",
    "DiD": "difference-in-differences effect on the treated",
    "Quantile effect": "quantile treatment effect",
    "Mean outcome": "dose-response curve",
    "Functional": "custom functional",
    "Mean": "mean",
    "Quantile": "quantile",
}
_FAMILIES = {"linear": "linear", "logistic": "logistic", "poisson": "Poisson"}
_UNITS = {"logistic": "log odds", "poisson": "log of the mean"}
_MAX_NAMED = 30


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
        self.is_regression = self.estimand == "Coefficient"
        self.has_draws = "posterior" in records
        self.version: str = records["provenance"]["versions"]["ppci_nb"]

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
    def has_classes(self) -> bool:
        return self.overview["responses"] > len(self.outcomes)

    @property
    def family(self) -> str:
        return _FAMILIES.get(self.procedure.settings.get("family", ""), "")

    @property
    def unit(self) -> str:
        """Of the leading rows, unless it is the outcome's own."""
        if self.scale != "difference":
            return self.scale.replace("-", " ")
        return _UNITS.get(self.family.lower(), "")

    @property
    def subject(self) -> str:
        """The estimand's name in full."""
        if self.is_regression:
            return f"{self.family} regression".strip()
        if self.estimand == "Mean" and self.has_classes:
            return "share of each class"
        return _SUBJECTS.get(self.estimand, self.estimand)

    @property
    def short_subject(self) -> str:
        if self.is_regression:
            return self.subject
        name = "Dose-response" if self.estimand == "Mean outcome" else self.estimand
        return name if self.scale == "difference" else f"{name} ({self.unit})"

    @property
    def has_tests(self) -> bool:
        """Whether zero, or one for a ratio, is a value that a reader would ask about."""
        return self.estimand not in ("Mean", "Quantile", "Mean outcome")

    def measure(self, outcome: str) -> str:
        per = self.options.get("per")
        return outcome if per is None else f"{outcome} per {per}"

    @property
    def title(self) -> str:
        outcomes = names([self.measure(outcome) for outcome in self.outcomes])
        link = "on" if "effect" in self.subject else "of"
        if self.subject.endswith("treated"):
            link = "for"
        title = wording.sentence(f"{self.subject} {link} {outcomes}")
        return title + (f", by {self.by}" if self.by else "")

    def counts(self, outcome: str) -> tuple[int, int] | None:
        """The labeled and the unlabeled rows of one outcome. Older files have only the first's."""
        first, unlabeled = self.overview["n_labeled"], self.overview["n_unlabeled"]
        labeled = self.procedure.labeled.get(outcome)
        if outcome not in self.outcomes:  # A function of several outcomes.
            sizes = set(self.procedure.labeled.values())
            labeled = sizes.pop() if len(sizes) == 1 else None
        elif labeled is None and outcome == self.outcomes[0]:
            labeled = first
        return None if labeled is None else (labeled, first + unlabeled - labeled)

    @property
    def has_unlabeled(self) -> bool:
        return any(own[1] for name in self.outcomes if (own := self.counts(name)))

    @property
    def sizes(self) -> str:
        known = {name: own for name in self.outcomes if (own := self.counts(name))}
        if len(known) == len(self.outcomes) and len(set(known.values())) == 1:
            return _sizes(*known[self.outcomes[0]])
        return "; ".join(f"{_sizes(*own)} for {name}" for name, own in known.items())

    @property
    def denominator(self) -> str:
        """A rate's, or the treatment of a LATE."""
        if "instrument" in self.records:
            return f"the treatment {self.records['instrument']['treatment']}"
        return f"the denominator {self.options['per']}"

    @property
    def target(self) -> str:
        """Completes "The target population was ..."."""
        if self.population == "all rows":
            return "that of all the rows together"
        return f"{'a mixture of' if '%' in self.population else 'that of the'} {self.population}"

    @property
    def population(self) -> str:
        """The rows that stand for the target."""
        labeled, unlabeled = self.overview["n_labeled"], self.overview["n_unlabeled"]
        kappa = self.overview["kappa"]
        is_pooled = self.options["target"] == "pooled" or kappa == labeled / (labeled + unlabeled)
        if is_pooled or not unlabeled:
            return "all rows"
        if kappa in (0, 1):
            return "labeled rows" if kappa else "unlabeled rows"
        return f"{wording.percent(kappa)} labeled and {wording.percent(1 - kappa)} unlabeled rows"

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
        if self.is_plain and self.is_regression:
            return "least squares" if self.family == "linear" else "maximum likelihood"
        if self.is_plain:
            is_adjusted = self.overview["covariates"]
            return "regression adjustment" if is_adjusted else "differences of means"
        if "riesz" not in self.models:
            return "prediction-powered"
        return "debiased ML" if self.overview["method"] == "ee" else "TMLE"

    @property
    def interval(self) -> str:
        if not self.has_draws:
            return "confidence interval"
        is_approximate = self.records["posterior"]["sampler"] == "svi"
        return "approximate " * is_approximate + "credible interval"


def names(columns: Sequence[str], most: int = _MAX_NAMED) -> str:
    # "and 1 more" would save nothing.
    return wording.some_of(columns, most if len(columns) > most + 2 else len(columns))


def _sizes(labeled: int, unlabeled: int) -> str:
    if not unlabeled:
        return f"{wording.count(labeled, 'row')}, all labeled"
    return f"{labeled:,} labeled and {wording.count(unlabeled, 'unlabeled row')}"
