"""Whether EE and TMLE agree, with the plug-in and weighting from the same fits."""

import numpy as np

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record

_COMPARED = ("ee", "tmle", "plug-in", "weighting")
_MAX_DISAGREEMENT = 1.0
REMEDY = "Check the overlap and the weights, and compare with another regression= or riesz=."


def distil(findings: Findings) -> Record:
    replicates, se = findings.replicates, findings.estimates.se[0]
    values = {
        name: sum(r.alternatives[name] for r in replicates) / len(replicates) for name in _COMPARED
    }
    ratios = [r.calibration for r in replicates if r.calibration is not None]
    rounding = 1e-4 * np.ptp(findings.design.study.labeled.y) * (se == 0) + 1e-9 * abs(values["ee"])
    warnings = []
    if abs(values["ee"] - values["tmle"]) > _MAX_DISAGREEMENT * se + rounding:
        warnings.append(
            f"The estimating equation gives {wording.number(values['ee'], se)} and TMLE "
            f"{wording.number(values['tmle'], se)} from the same fits. They should agree to well "
            f"within a standard error, so neither interval can be relied on. {REMEDY}"
        )
    return {
        "values": values,
        "calibration": np.mean(ratios) if ratios else None,
        "warnings": warnings,
    }
