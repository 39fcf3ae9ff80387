"""The counts of rows, events and clusters, beside what is wanted."""

from ppci_nb import wording
from ppci_nb.checks.size import REMEDY, distil, plenty
from ppci_nb.display.topic import Records, Section, Table, Topic, verdict


def section(records: Records) -> Section:
    record = records["size"]
    what, found, wanted = min(record["counts"], key=plenty)
    if record["warnings"]:
        finding = f"There are only {found:,} {what}."
    else:
        finding = f"Large enough; the tightest count is {found:,} {what}, where {wanted} would do."
    rows = [
        [wording.sentence(what), f"{found:,}", f"{least}"]
        for what, found, least in record["counts"]
    ]
    explanation = (
        "The interval is a large-sample approximation, and tends to be too narrow below these "
        "rules of thumb. An effective count allows for uneven weights."
    )
    return Section(
        "Sample size",
        finding,
        verdict(record),
        REMEDY if record["warnings"] else "",
        [explanation],
        [Table(["Count", "Found", "Wanted"], rows)],
    )


TOPIC = Topic("size", distil, section)
