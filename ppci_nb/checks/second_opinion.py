"""How far the estimate moves if the default regression takes up what the user's own one left.

Penalised weights balance only part of a pattern that the regression misses, and a cheap probe of
the residuals sees only part of it, or none. This costs one fit of the default regression.
"""

from dataclasses import replace

from ppci_nb.core.replicate import Replicate
from ppci_nb.core.row_scores import RowScores
from ppci_nb.followups.benchmarks import with_sample_only
from ppci_nb.followups.refining import refined
from ppci_nb.learners.regression.adaptive import Adaptive

# Beyond this the fit is slow, and the probes have the power to judge alone.
_MAX_ROWS = 10_000


def applies(replicate: Replicate) -> bool:
    design = replicate.held.design
    is_default = isinstance(design.regression, Adaptive) or design.regression.has_posterior
    return not is_default and len(design.labeled) <= _MAX_ROWS


def excess(replicate: Replicate) -> float:
    """The estimate, less what it would be with the regression refined."""
    design, scores = replicate.held.design, RowScores.of_repeats([replicate.debiased])
    better = refined(scores, replace(design, study=with_sample_only(design.study)), 0)
    return float((scores.values - better.values).sum() / (scores.mass @ scores.among))
