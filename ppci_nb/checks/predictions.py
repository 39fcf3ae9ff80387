"""Do the predictions show the same effect in the unlabeled rows as in the labeled ones?

With predictions the arms are compared in all rows, so a treatment that is confounded in the
unlabeled rows biases even a trial. Then α (μ − γ) has another mean there than in the labeled rows.
Labeling that follows the predictions has the same look and is harmless; the data cannot tell which.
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

_MAX_STANDARD_ERRORS = 3.0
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
    if not design.has_surrogates or design.study.layout.treatment is None or not held.unlabeled:
        return None

    def explained(stratum: Stratum) -> Floats:
        return stratum.gather(
            lambda scores, fold: (
                (scores.effects(Update()) - scores.plug_in(Update())) @ replicate.gradient
            )
        )

    difference, contributions = 0.0, Contributions(np.zeros((1, 1)))
    for stratum, sign in ((held.unlabeled, 1), (held.labeled, -1)):
        values = sign * explained(stratum)
        mean = float(stratum.share @ values)
        difference += mean
        contributions += Contributions.of(
            (stratum.share * (values - mean))[:, None], stratum.sample.cluster
        )
    se = float(np.sqrt(contributions.covariance[0, 0]))
    # A difference that is certain, but small beside the interval, does not matter.
    differ = abs(difference) > max(_MAX_STANDARD_ERRORS * se, findings.estimates.se[0])
    # Known probabilities of labeling say that the choice was deliberate.
    deliberate = design.study.roles.labeling is not None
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
