"""What every simulator and loader returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Example:
    """Tables, the roles of their columns, and the question that they suit."""

    data: pd.DataFrame
    unlabeled: pd.DataFrame | None = None
    outcome: str
    treatment: str | None
    covariates: list[str]
    description: str
    estimand: str = "ate"
    """The question, by its name in `%ppci`, such as "ate" or "mean"."""
    estimand_options: Mapping[str, str] = field(default_factory=dict)
    """The estimand's own arguments, other than the treatment."""
    options: Mapping[str, str] = field(default_factory=dict)
    """Any further keywords of `estimate` that the study calls for, such as `cluster`."""
    truth: float | None = None
    """The estimand's true value in a simulation; None for real data."""

    def __repr__(self) -> str:
        options = {**self.estimand_options, **self.options}
        facts = {
            "data": f"{len(self.data):,} rows",
            "unlabeled": None if self.unlabeled is None else f"{len(self.unlabeled):,} rows",
            "estimand": self.estimand,
            "outcome": self.outcome,
            "treatment": self.treatment,
            "covariates": ", ".join(self.covariates),
            "options": ", ".join(f"{name}={value!r}" for name, value in options.items()),
            "truth": None if self.truth is None else f"{self.truth:.4g}",
        }
        lines = [f"{name:<11} {value}" for name, value in facts.items() if value]
        return "\n".join([self.description, "", *lines])
