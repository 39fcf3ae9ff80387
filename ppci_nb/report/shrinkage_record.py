"""What a result keeps of its groups, so that `shrink` works after it is loaded too."""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.core.small_groups import SmallGroups
from ppci_nb.display.topic import Record, Topic

_USUAL_UNITS = 10


def distil(answer: Answer) -> Record | None:
    """`noise` and `predicted` are (groups, rows for everyone), where the groups share models."""
    limits: Record = {"limits": answer.limits}
    if (groups := answer.influence.small_groups) is not None:
        if groups.predicted is None:
            return limits | {"labeled": groups.labeled}
        # The rows' own mean prediction is known, so only the labels' noise is shrunk away.
        noise = groups.variances(groups.pooled)
        if answer.call.of_these_rows:
            limits["sizes"] = groups.sizes
        return limits | {
            "labeled": groups.labeled,
            "noise": noise,
            "predicted": groups.predicted,
            "averaging": _steadied_averaging(groups),
        }
    study = answer.sampling_design.study
    if not study.groups:
        return limits if answer.call.options["by"] is not None else None
    record = limits | {"labeled": np.bincount(study.labeled.group)}
    if answer.is_direct and answer.design.is_mean and study.unlabeled and study.roles.predictions:
        rows = study.unlabeled.sample
        sums, total = (
            np.bincount(rows.group, rows.weight * v, len(study.groups))
            for v in (rows.predictions[:, 0], 1)
        )
        record["predicted"] = np.where(total > 0, sums / total.clip(min=1e-300), np.nan)[:, None]
    return record


def _steadied_averaging(groups: SmallGroups) -> Floats:
    """The variance from averaging over a group's few units, blended with the other groups'."""
    own = groups.variances(groups.averaging)
    units = groups.variances(abs(groups.averaging).sign()).clip(min=1)
    usual = (
        np.sum(own * units * (units - 1), axis=0) / np.sum(units - 1, axis=0).clip(min=1) / units
    )
    return ((units - 1) * own + _USUAL_UNITS * usual) / (units - 1 + _USUAL_UNITS)


TOPIC = Topic("shrinking", distil)
