"""What is estimated. A module here that declares an estimand is found, and need not be listed.

Nothing is imported until it is used, so that help can read `declaration` without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppci_nb.estimands.declaration import estimands, sources

if TYPE_CHECKING:
    from ppci_nb.core.parameters import Parameter as Parameter
    from ppci_nb.estimands.base import Engine as Engine
    from ppci_nb.estimands.base import Estimand as Estimand
    from ppci_nb.estimands.base import Influence as Influence
    from ppci_nb.estimands.base import Moment as Moment
    from ppci_nb.estimands.base import Question as Question
    from ppci_nb.estimands.coefficients import Coefficients as Coefficients
    from ppci_nb.estimands.did import DiD as DiD
    from ppci_nb.estimands.dose import AME as AME
    from ppci_nb.estimands.dose import Shift as Shift
    from ppci_nb.estimands.dose_response import DoseResponse as DoseResponse
    from ppci_nb.estimands.functional import Functional as Functional
    from ppci_nb.estimands.instrument import LATE as LATE
    from ppci_nb.estimands.mean import Mean as Mean
    from ppci_nb.estimands.metrics import Metrics as Metrics
    from ppci_nb.estimands.policy import APE as APE
    from ppci_nb.estimands.quantile import Quantile as Quantile
    from ppci_nb.estimands.ranking import Ranking as Ranking
    from ppci_nb.estimands.surrogate_index import SurrogateIndex as SurrogateIndex
    from ppci_nb.estimands.survival import Survival as Survival
    from ppci_nb.estimands.treatment import ATE as ATE
    from ppci_nb.estimands.treatment import ATT as ATT

_HOMES = {
    "Estimand": "estimands.base",
    "Engine": "estimands.base",
    "Influence": "estimands.base",
    "Moment": "estimands.base",
    "Question": "estimands.base",
    "Parameter": "core.parameters",
    "Contrast": "learners.contrast",
    "Function": "learners.contrast",
    "Term": "learners.contrast",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"ppci_nb.{_HOMES[name]}"), name)
    # Python asks here for a submodule too, before it imports one.
    if name[0].isupper():
        for estimand in estimands():
            if estimand.__name__ == name and estimand.__module__ in sources():
                return estimand
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
