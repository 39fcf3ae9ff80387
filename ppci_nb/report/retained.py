"""What a result keeps of each row of its table, for `sensitivity` and `plan`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ppci_nb.errors import InputError
from ppci_nb.followups.planning import Outlook
from ppci_nb.followups.sensitivity import Exposure, exposures
from ppci_nb.inference.findings import Answer
from ppci_nb.report.topic import Record, Records

# These keys are part of the file format. Changing them takes a migration.
_EXPOSURE = (
    *("estimate", "se", "df", "level", "null", "floor", "sigma2", "nu2", "scale_se"),
    *("correlation", "untargeted", "outcome", "exposed", "caveat"),
)
_OUTLOOK = (
    *("estimate", "df", "level", "null", "floor", "n_labeled", "n_unlabeled", "noise"),
    *("labeled_spread", "unlabeled_spread", "kappa", "pooling", "shifted", "single_table"),
    *("tied", "is_effect", "labels_worth"),
)
_NO_PLAN = (
    "A part of this ratio is too near zero for its standard error to say much about other sizes. "
    "Plan for the difference, or for each mean."
)


def distil(answer: Answer, shifted: Sequence[bool]) -> Record:
    """A record, or the reason for none, for each row. `shifted` has an entry for each design."""
    estimates = answer.estimates
    outlooks = (
        _NO_PLAN if row in estimates.fieller else Outlook.of(answer, row, shifted[label.design])
        for row, label in enumerate(estimates.labels)
    )
    return {
        "exposures": [_stored(own, _EXPOSURE) for own in exposures(answer)],
        "outlooks": [_stored(own, _OUTLOOK) for own in outlooks],
    }


def exposure(records: Records, row: int) -> Exposure:
    return Exposure(**_or_refuse(records["followups"]["exposures"][row]))


def outlook(records: Records, row: int) -> Outlook:
    return Outlook(**_or_refuse(records["followups"]["outlooks"][row]))


def _stored(entry: Exposure | Outlook | str, keys: Sequence[str]) -> Record | str:
    return entry if isinstance(entry, str) else {key: getattr(entry, key) for key in keys}


def _or_refuse(entry: Record | str) -> Mapping[str, Any]:
    if isinstance(entry, str):
        raise InputError(entry)
    return entry
