"""Every topic, in the order of the report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from ppci_nb.learners.riesz.verdicts import RUNAWAY
from ppci_nb.report import (
    groups,
    overview,
    posterior,
    posterior_export,
    posterior_predictive,
    posterior_sampling,
    variance,
)
from ppci_nb.report.checks import (
    balance,
    copies,
    estimators,
    extrapolation,
    holes,
    influence,
    judge,
    leftover,
    overlap,
    predictions,
    regression,
    samples,
    size,
    stability,
    weights,
)
from ppci_nb.report.topic import Records, Section, Topic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOPICS: tuple[Topic, ...] = (
    overview.TOPIC,
    posterior.TOPIC,
    groups.TOPIC,
    variance.GAIN,
    posterior_sampling.TOPIC,
    posterior_predictive.TOPIC,
    copies.TOPIC,
    judge.TOPIC,
    overlap.TOPIC,
    extrapolation.TOPIC,
    holes.TOPIC,
    weights.TOPIC,
    balance.TOPIC,
    samples.TOPIC,
    predictions.TOPIC,
    size.TOPIC,
    regression.TOPIC,
    leftover.TOPIC,
    stability.TOPIC,
    influence.TOPIC,
    estimators.TOPIC,
    variance.PARTS,
    posterior_export.TOPIC,
)
_SYMPTOMS_OF_POOR_OVERLAP = (
    "extrapolation",
    "weights",
    "balance",
    "leftover",
    "influence",
    "estimators",
)
_OF_THE_GUIDE = ("regression", "estimators")
_GUIDE = "(For the cross-fitted guide, not the Bayesian model.)"


def present(records: Records) -> list[Topic]:
    """A result has only the topics that apply to it, and that existed when it was saved."""
    return [topic for topic in TOPICS if topic.name in records]


def sections(records: Records) -> list[Section]:
    made = []
    for topic in present(records):
        section = topic.section(records)
        if section is not None and "posterior" in records and topic.name in _OF_THE_GUIDE:
            section = replace(section, finding=f"{section.finding} {_GUIDE}")
        made.append(section)
    return [section for section in made if section is not None]


def plots(records: Records) -> dict[str, Callable[[Records], Figure]]:
    return {kind: draw for topic in present(records) for kind, draw in topic.plots.items()}


def doubts(records: Records) -> list[str]:
    """The warnings. Poor overlap speaks for its symptoms, which keep their own verdicts."""
    implied = _SYMPTOMS_OF_POOR_OVERLAP if records["overlap"]["doubts"] else ()
    kept = (record for name, record in records.items() if name not in implied)
    every = (doubt for record in kept for doubt in record.get("doubts", ()))
    return [doubt for doubt in dict.fromkeys(every) if not (implied and doubt.startswith(RUNAWAY))]
