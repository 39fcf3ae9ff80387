"""From the `riesz=` and `loss=` options to a learner."""

from typing import Any

from ppci_nb.riesz.base import RieszLearner
from ppci_nb.riesz.dictionaries import Linear, Polynomial, Splines
from ppci_nb.riesz.guided import Guided
from ppci_nb.riesz.losses import UKL, Squared
from ppci_nb.riesz.spec import Riesz

_DICTIONARIES = {"auto": Guided, "linear": Linear, "polynomial": Polynomial, "spline": Splines}
_LOSSES = {"squared": Squared, "ukl": UKL}


def riesz_learner(riesz: Any, loss: Any) -> RieszLearner:
    if isinstance(riesz, RieszLearner):
        return riesz
    return Riesz(_DICTIONARIES[riesz](), None if loss == "auto" else _LOSSES[loss]())
