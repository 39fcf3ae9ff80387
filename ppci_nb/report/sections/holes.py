"""The section on values that no labeled row has."""

from ppci_nb import wording
from ppci_nb.checks.holes import PLAUSIBLE_DEVIATIONS, distil
from ppci_nb.display.topic import Records, Section, Topic, verdict


def section(records: Records) -> Section:
    record = records["holes"]
    how = (
        "That is their share of the target, times a difference of "
        f"{wording.count(PLAUSIBLE_DEVIATIONS, 'standard deviation')} of the outcome."
    )
    first, *others = record["findings"]
    return Section("Unseen values", first, verdict(record, True), record["remedy"], [how, *others])


TOPIC = Topic("holes", distil, section)
