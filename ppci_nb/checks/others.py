"""What the same checks found for the other outcomes, classes and means of the table."""

from ppci_nb import wording
from ppci_nb.display.topic import Records, Section, Topic, verdict

_MAX_NAMED = 8


def named(names: list[str]) -> str:
    return wording.some_of([wording.shortened(name) for name in names], _MAX_NAMED)


def section(records: Records) -> Section:
    record = records["others"]
    found = (
        wording.count(len(record["warnings"]), "warning") if record["warnings"] else "no warning"
    )
    finding = f"The checks were also run for {named(record['names'])}, and gave {found}."
    explanation = "To see all the checks for one of several outcomes, name it first."
    return Section(
        "Other rows of the table", finding, verdict(record), "", [*record["warnings"], explanation]
    )


# Its record is made from those of the other checks, in `distillation`.
TOPIC = Topic("others", lambda answer: None, section)
