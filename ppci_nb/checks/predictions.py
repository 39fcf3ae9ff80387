"""Do the predictions show the same effect in the unlabeled rows as in the labeled ones?

With predictions the arms are compared in all rows, so a treatment that is confounded in the
unlabeled rows biases even a trial. Then α (μ − γ) has another mean there than in the labeled rows.
Labeling that follows the predictions does that too, and is harmless. In one table it is told apart
by moving the arms the same way, where confounding moves them apart.
"""

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import Stratum
from ppci_nb.core.scores import Update
from ppci_nb.core.sums import Contributions
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message

_MAX_STANDARD_ERRORS, _SHIFTED = 3.0, 2.0
DIFFERENCE = (
    "Given the covariates, the predictions differ between the arms by another amount in the "
    "unlabeled rows than in the labeled ones."
)
REMEDY = (
    "That is harmless if rows were chosen for labeling by their predictions. If not, the treatment "
    "may be confounded in the unlabeled rows: compare with an analysis without predictions=, and "
    "give predictions that were made before the treatment as covariates."
)


def distil(findings: Findings) -> Record | None:
    design, replicate = findings.design, findings.replicates[0]
    held = replicate.held
    if not design.has_predictions or design.study.layout.treatment is None or not held.unlabeled:
        return None

    def explained(stratum: Stratum) -> Floats:
        """(rows, components): α (μ − γ)."""
        return stratum.gather(lambda one, fold: one.effects(Update()) - one.plug_in(Update()))

    gaps = np.zeros(len(replicate.gradient))
    contributions = Contributions(np.zeros((1, len(gaps))))
    for stratum, sign in ((held.unlabeled, 1), (held.labeled, -1)):
        values = sign * explained(stratum) * replicate.gradient
        gaps = gaps + (mean := stratum.share @ values)
        rows = stratum.share[:, None] * (values - mean)
        contributions += Contributions.of(rows, stratum.sample.cluster)
    difference, covariance = float(np.sum(gaps)), contributions.covariance
    se = float(np.sqrt(covariance.sum().clip(min=0)))
    # A difference that is certain, but small beside the interval, does not matter.
    differ = abs(difference) > max(_MAX_STANDARD_ERRORS * se, findings.estimates.se[0])
    # Known probabilities of labeling say that the choice was deliberate.
    deliberate = design.study.roles.labeling is not None
    # An effect's arms have opposite signs, so gaps of one sign move them apart.
    z = gaps / np.sqrt(np.diag(covariance)).clip(min=1e-300)
    are_moved_apart = np.min(z[z != 0] * np.sign(difference), initial=np.inf) > _SHIFTED
    labeling = held.nuisances[0].labeling
    is_explained = design.study.auxiliaries or (labeling is not None and labeling.has_pattern)
    if design.study.single_table and (is_explained or not are_moved_apart):
        deliberate = True
    warning = Message(f"{DIFFERENCE} {REMEDY}", "predictions-differ")
    warnings = [warning] if differ and not deliberate else []
    return {"difference": difference, "se": se, "differ": differ, "warnings": warnings}


def section(records: Records) -> Section:
    record = records["predictions"]
    figures = (
        f"The gap is {wording.number(record['difference'], record['se'])}, with a standard error "
        f"of {wording.number(record['se'])}."
    )
    agree = "They show much the same effect in the unlabeled rows as in the labeled ones."
    return Section(
        "Predictions",
        f"{DIFFERENCE if record['differ'] else agree} {figures}",
        verdict(record, record["differ"]),
        REMEDY if record["differ"] else "",
    )


TOPIC = Topic("predictions", distil, section)
