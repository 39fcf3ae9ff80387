"""What a result keeps of each row of its table, for `sensitivity` and `plan`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ppci_nb.core.answer import Answer
from ppci_nb.display.topic import Record, Records
from ppci_nb.errors import InputError
from ppci_nb.followups import planning, sensitivity
from ppci_nb.followups.planning import PowerInputs
from ppci_nb.followups.sensitivity import SensitivityInputs

# These keys are part of the file format. Changing them takes a migration.
_SENSITIVITY_KEYS = (
    *("estimate", "se", "df", "level", "null", "floor", "sigma2", "nu2", "scale_se"),
    *("correlation", "untargeted", "outcome", "exposed", "caveat"),
)
_POWER_KEYS = (
    *("estimate", "df", "level", "null", "floor", "n_labeled", "n_unlabeled", "noise"),
    *("labeled_spread", "unlabeled_spread", "kappa", "pooling", "shifted", "single_table"),
    *("tied", "is_effect", "labels_worth"),
)


def distil(answer: Answer, shifted: Sequence[Sequence[bool]]) -> Record:
    """A record, or the reason for none, for each row. `shifted` is by outcome, then by design."""
    pairs = list(zip(answer.by_outcome, shifted, strict=True))
    return {
        "exposures": [
            row for one, _ in pairs for row in _stored(sensitivity.inputs(one), _SENSITIVITY_KEYS)
        ],
        "outlooks": [row for pair in pairs for row in _stored(planning.inputs(*pair), _POWER_KEYS)],
    }


def sensitivity_inputs(records: Records, row: int) -> SensitivityInputs:
    return SensitivityInputs(**_or_refuse(records["followups"]["exposures"][row]))


def power_inputs(records: Records, row: int) -> PowerInputs:
    return PowerInputs(**_or_refuse(records["followups"]["outlooks"][row]))


def _stored(entries: Iterator[object], keys: Sequence[str]) -> Iterator[Record | str]:
    for entry in entries:
        yield entry if isinstance(entry, str) else {key: getattr(entry, key) for key in keys}


def _or_refuse(entry: Record | str) -> Mapping[str, Any]:
    if isinstance(entry, str):
        raise InputError(entry, code="unsupported")
    return entry
