"""What is estimated: the map m(x, f) and the known factor of its representer."""

from ppci_nb.core.parameters import Parameter
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.coefficients import Coefficients
from ppci_nb.estimands.did import DiD
from ppci_nb.estimands.dose import AME, Shift
from ppci_nb.estimands.dose_response import DoseResponse
from ppci_nb.estimands.functional import Functional
from ppci_nb.estimands.instrument import LATE
from ppci_nb.estimands.mean import Mean
from ppci_nb.estimands.policy import APE
from ppci_nb.estimands.quantile import Quantile
from ppci_nb.estimands.treatment import ATE, ATT
from ppci_nb.learners.contrast import Contrast, Function, Term

__all__ = [
    "AME",
    "APE",
    "ATE",
    "ATT",
    "LATE",
    "Coefficients",
    "Contrast",
    "DiD",
    "DoseResponse",
    "Estimand",
    "Function",
    "Functional",
    "Mean",
    "Parameter",
    "Quantile",
    "Question",
    "Shift",
    "Term",
]
