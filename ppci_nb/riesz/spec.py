"""Generalized Riesz regression with every choice in the user's hands."""

from dataclasses import dataclass

from ppci_nb.errors import InputError
from ppci_nb.features.fitted import Fitted
from ppci_nb.features.training import Training
from ppci_nb.regression.base import Regression
from ppci_nb.riesz.base import RieszLearner
from ppci_nb.riesz.dictionaries import Dictionary
from ppci_nb.riesz.dual import fit_dual_linear
from ppci_nb.riesz.losses import UKL, Loss, Squared


@dataclass(frozen=True)
class Riesz(RieszLearner):
    dictionary: Dictionary
    loss: Loss | None = None
    penalty: float | None = None

    @property
    def smooth(self) -> bool:
        return self.dictionary.smooth

    def fit(self, training: Training, guide: Regression | None, seed: int) -> Fitted:
        loss = self.loss or (UKL() if training.signed else Squared())
        if loss.needs_sign and not training.signed:
            raise InputError(
                f"The {loss.name} loss fits weights of known sign, and the sign of this "
                "estimand's weights is unknown. Use loss='squared'."
            )
        basis = self.dictionary.fit(training, guide, seed)
        fit = fit_dual_linear(
            training, basis, loss, self.penalty, self.dictionary.shared, self.dictionary.prior
        )
        fit.description = f"{self.dictionary.name} dictionary, {loss.name} loss"
        return fit
