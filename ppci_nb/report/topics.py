"""Every topic, in the order of the report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ppci_nb.checks import (
    agreement,
    balance,
    copies,
    estimators,
    extrapolation,
    influence,
    judge,
    leftover,
    others,
    overlap,
    predictions,
    predictive,
    raters,
    regression,
    sample_ratio,
    sampler,
    samples,
    size,
    stability,
    surrogacy,
    unseen,
    weights,
)
from ppci_nb.core.answer import Answer
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Records, Section, Topic
from ppci_nb.errors import Message, as_message
from ppci_nb.report import (
    along,
    comparators,
    gain,
    groups,
    instrument,
    judge_bias,
    overview,
    posterior,
    posterior_export,
    ranking,
    shrinkage_record,
    small_groups,
    survival,
    table,
    variance,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OF_THE_ANSWER: tuple[Topic[Answer], ...] = (
    overview.TOPIC,
    gain.TOPIC,
    table.TOPIC,
    instrument.TOPIC,
    along.TOPIC,
    survival.TOPIC,
    surrogacy.TOPIC,
    posterior.TOPIC,
    ranking.TOPIC,
    groups.TOPIC,
    small_groups.TOPIC,
    comparators.TOPIC,
    agreement.TOPIC,
    judge_bias.TOPIC,
    raters.TOPIC,
    shrinkage_record.TOPIC,
    posterior_export.TOPIC,
)
CHECKS: tuple[Topic[Findings], ...] = (
    sampler.TOPIC,
    predictive.TOPIC,
    copies.TOPIC,
    sample_ratio.TOPIC,
    judge.TOPIC,
    overlap.TOPIC,
    extrapolation.TOPIC,
    unseen.TOPIC,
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
)
TOPICS: tuple[Topic[Any], ...] = (*OF_THE_ANSWER, *CHECKS, others.TOPIC, variance.PARTS)
OF_THE_POSTERIOR = {*sampler.TOPIC.plots, *predictive.TOPIC.plots}
"""Kinds of plot."""
_SYMPTOMS_OF_POOR_OVERLAP = (
    "extrapolation",
    "weights",
    "balance",
    "leftover",
    "influence",
    "estimators",
)
_OF_THE_OUTCOME_FIT = ("regression", "estimators")
_NOT_THE_BAYESIAN_MODEL = "(For the cross-fitted guide, not the Bayesian model.)"


def present(records: Records) -> list[Topic[Any]]:
    """A result has only the topics that apply to it, and that existed when it was saved."""
    return [topic for topic in TOPICS if topic.name in records]


def sections(records: Records) -> list[Section]:
    made = []
    for topic in present(records):
        section = topic.section(_as_seen_by(topic, records))
        if section is not None and "posterior" in records and topic.name in _OF_THE_OUTCOME_FIT:
            section = replace(section, finding=f"{section.finding} {_NOT_THE_BAYESIAN_MODEL}")
        made.append(section)
    return [section for section in made if section is not None]


def layout(records: Records, every: list[Section]) -> tuple[list[Section], ...]:
    """The parts of the answer: any ahead of the first row, those right after it, and the rest."""
    parts = [section for section in every if section.verdict is None]
    ahead = [s for s in parts if s.title == ranking.TITLE and overview.is_ranking(records)]
    opening = [section for section in parts if section.title == gain.TITLE]
    return ahead, opening, [s for s in parts if not any(s is t for t in (*ahead, *opening))]


def plots(records: Records) -> dict[str, Callable[[], Figure]]:
    found: dict[str, Callable[[], Figure]] = {
        kind: partial(draw, _as_seen_by(topic, records))
        for topic in present(records)
        for kind, draw in topic.plots.items()
    }
    if records.get("ranking", {}).get("groups"):
        found["groups"] = partial(ranking.draw_groups, records)
    is_plain = not (records["overview"]["checked"] or overview.has_several_responses(records))
    special = found.get("survival") or found.get("curve") or found.get("instrument")
    if overview.is_leaderboard(records):
        special = found["ranking"]
    return {"estimate": special or found["estimators" if is_plain else "table"]} | found


def _as_seen_by(topic: Topic[Any], records: Records) -> Records:
    """A check is of a difference, even where the answer is a ratio, unless it says what of."""
    if topic not in CHECKS:
        return records
    about = records[topic.name].get("of") or records["overview"]["checked"]
    return {**records, "overview": records["overview"] | about}


def warnings(records: Records) -> list[Message]:
    """The warnings. Poor overlap speaks for its symptoms, which keep their verdicts."""
    overlap_is_poor = bool(records.get("overlap", {}).get("warnings"))
    found = []
    for name, record in records.items():
        for warning in map(as_message, record.get("warnings", ())):
            is_symptom = name in _SYMPTOMS_OF_POOR_OVERLAP or warning.code == "runaway-weights"
            # The other outcomes have checks of overlap too, which have already had their say.
            if not (overlap_is_poor and is_symptom and name != "others"):
                found.append(warning)
    return list(dict.fromkeys(found))


def trust(records: Records) -> str:
    """Whether to trust the interval, in a line."""
    if count := len(warnings(records)):
        these = "this warning" if count == 1 else f"these {count} warnings"
        return f"Read {these} before you rely on the interval."
    return "No check found a problem, but none can test the assumptions below."
