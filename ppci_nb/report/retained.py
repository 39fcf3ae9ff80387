"""What a result keeps of each row of its table, for `sensitivity` and `plan`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ppci_nb.core.findings import Answer
from ppci_nb.core.problem import Derived
from ppci_nb.display.topic import Record, Records
from ppci_nb.errors import InputError
from ppci_nb.followups.planning import PowerInputs
from ppci_nb.followups.sensitivity import SensitivityInputs, exposures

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
_NO_PLAN_AT_TIES = (
    "Many outcomes are tied at this quantile, so its interval does not narrow steadily with more "
    "rows. Plan for the share of outcomes up to that value, with Mean or ATE."
)
_NO_PLAN_WITHOUT_AN_END = (
    "Too few labeled rows lie beyond this quantile to show how wide its interval would be. Plan "
    "for a level nearer the middle."
)
_NO_SENSITIVITY = (
    "The bounds on hidden confounding are for effects on a mean, with the treatment and the "
    "covariates known in every row. They do not cover coefficients, quantiles or predicted inputs. "
    "Run sensitivity on an ATE of the labeled rows instead."
)
_NO_SENSITIVITY_OF = {
    "LATE": "The bounds on hidden confounding say nothing of exclusion or monotonicity, on which a "
    "LATE rests. For confounding of the instrument itself, run sensitivity on its ATE.",
    "DiD": "The bounds on hidden confounding do not cover a break in parallel trends. Look at the "
    "periods before the treatment in the event study.",
    "Mean outcome": "The bounds on hidden confounding do not cover a curve. Run sensitivity on an "
    "AME or a Shift of the same dose.",
}
_NO_PLAN_OF_DID = (
    "The width of a DiD depends on which units and periods get the rows. For the width that more "
    "labels would give, use ppci.choose."
)


def distil(answer: Answer, shifted: Sequence[bool], open_ended: Sequence[int]) -> Record:
    """A record, or the reason for none, for each row. `shifted` has an entry for each design."""
    estimates = answer.estimates
    outlooks: list[PowerInputs | str] = [
        PowerInputs.of(answer, row, shifted[label.design])
        if row not in estimates.fieller
        else _NO_PLAN
        for row, label in enumerate(estimates.labels)
    ]
    for row in estimates.at_atoms(answer.design.level):
        outlooks[row] = _NO_PLAN_AT_TIES
    for row in open_ended:
        outlooks[row] = _NO_PLAN_WITHOUT_AN_END
    exposed: Iterable[SensitivityInputs | str]
    if answer.question.name in _NO_SENSITIVITY_OF:
        exposed = [_NO_SENSITIVITY_OF[answer.question.name]] * len(outlooks)
    else:
        exposed = (
            [_NO_SENSITIVITY] * len(outlooks) if isinstance(answer, Derived) else exposures(answer)
        )
    if answer.question.name == "DiD":
        outlooks = [_NO_PLAN_OF_DID] * len(outlooks)
    return {
        "exposures": [_stored(own, _EXPOSURE) for own in exposed],
        "outlooks": [_stored(own, _OUTLOOK) for own in outlooks],
    }


def exposure(records: Records, row: int) -> SensitivityInputs:
    return SensitivityInputs(**_or_refuse(records["followups"]["exposures"][row]))


def outlook(records: Records, row: int) -> PowerInputs:
    return PowerInputs(**_or_refuse(records["followups"]["outlooks"][row]))


def _stored(entry: SensitivityInputs | PowerInputs | str, keys: Sequence[str]) -> Record | str:
    return entry if isinstance(entry, str) else {key: getattr(entry, key) for key in keys}


def _or_refuse(entry: Record | str) -> Mapping[str, Any]:
    if isinstance(entry, str):
        raise InputError(entry)
    return entry
