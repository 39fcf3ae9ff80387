"""The section on the bias that both models leave."""

from ppci_nb import wording
from ppci_nb.checks.leftover import NOTEWORTHY, REMEDY, distil
from ppci_nb.display.topic import Records, Section, Topic, verdict


def section(records: Records) -> Section:
    record = records["leftover"]
    noteworthy = record["size"] > NOTEWORTHY
    finding = (
        "No pattern that both the regression and the weights miss could move the estimate much."
    )
    if noteworthy:
        finding = (
            "A pattern that both the regression and the weights miss moves the estimate by about "
            f"{wording.number(record['bias'])}."
        )
    explanation = (
        "Either model can make up for the other. This looks afresh for lines, levels, curves and "
        "interactions that predict the held-out residuals and are also out of balance. It cannot "
        "see a confounder that is not among the columns."
    )
    return Section(
        "Leftover bias",
        finding,
        verdict(record, noteworthy),
        record.get("remedy", REMEDY) if noteworthy else "",
        [explanation],
    )


TOPIC = Topic(
    "leftover",
    distil,
    section,
    diagnostics={"leftover_bias": lambda records: records["leftover"]["bias"]},
)
