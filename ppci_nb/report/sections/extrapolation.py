"""The section on rows far beyond the labeled ones."""

from ppci_nb.checks.extrapolation import REMEDY, describe, distil
from ppci_nb.display.topic import Records, Section, Topic, verdict


def section(records: Records) -> Section:
    record = records["extrapolation"]
    return Section("Extrapolation", describe(record), verdict(record, True), REMEDY)


TOPIC = Topic(
    "extrapolation",
    distil,
    section,
    diagnostics={"extrapolation": lambda records: records["extrapolation"]["change"]},
)
