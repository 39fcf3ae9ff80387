"""The section on the effect that the predictions show in each sample."""

from ppci_nb import wording
from ppci_nb.checks.predictions import DIFFERENCE, REMEDY, distil
from ppci_nb.display.topic import Records, Section, Topic, verdict


def section(records: Records) -> Section:
    record = records["predictions"]
    figures = (
        f"The gap is {wording.number(record['gap'], record['se'])}, with a standard error of "
        f"{wording.number(record['se'])}."
    )
    agree = "They show much the same effect in the unlabeled rows as in the labeled ones."
    return Section(
        "Predictions",
        f"{DIFFERENCE if record['differ'] else agree} {figures}",
        verdict(record, record["differ"]),
        REMEDY if record["differ"] else "",
    )


TOPIC = Topic("predictions", distil, section)
