"""The section on rows that are counted twice."""

from ppci_nb import wording
from ppci_nb.checks.copies import distil
from ppci_nb.display.topic import Records, Section, Topic, verdict


def section(records: Records) -> Section:
    record = records["copies"]
    first, *others = record["findings"]
    finding = wording.sentence(first.removeprefix("Repeated rows: "))
    return Section("Repeated rows", finding, verdict(record, True), explanation=others)


TOPIC = Topic("copies", distil, section)
