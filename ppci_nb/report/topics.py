"""Every topic, in the order of the report."""

from ppci_nb.report import groups, overview, variance
from ppci_nb.report.checks import (
    balance,
    estimators,
    influence,
    overlap,
    regression,
    samples,
    size,
    stability,
    weights,
)
from ppci_nb.report.topic import Records, Section, Topic

TOPICS: tuple[Topic, ...] = (
    overview.TOPIC,
    groups.TOPIC,
    variance.GAIN,
    overlap.TOPIC,
    weights.TOPIC,
    balance.TOPIC,
    samples.TOPIC,
    size.TOPIC,
    regression.TOPIC,
    stability.TOPIC,
    influence.TOPIC,
    estimators.TOPIC,
    variance.PARTS,
)


def present(records: Records) -> list[Topic]:
    """A result has only the topics that apply to it, and that existed when it was saved."""
    return [topic for topic in TOPICS if topic.name in records]


def sections(records: Records) -> list[Section]:
    made = (topic.section(records) for topic in present(records))
    return [section for section in made if section is not None]


def doubts(records: Records) -> list[str]:
    every = (doubt for record in records.values() for doubt in record.get("doubts", ()))
    return list(dict.fromkeys(every))
