"""The section on how the predictions were made."""

from ppci_nb.checks.judge import distil
from ppci_nb.display.topic import Records, Section, Topic, verdict


def section(records: Records) -> Section:
    record = records["judge"]
    first, *others = record["findings"]
    return Section("Source of the predictions", first, verdict(record, True), explanation=others)


TOPIC = Topic("judge", distil, section)
