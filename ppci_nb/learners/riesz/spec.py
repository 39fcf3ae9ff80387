"""What a learner of the representer is, and `Riesz`, which leaves every choice to the user."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ppci_nb.errors import InputError
from ppci_nb.learners.arguments import require_number, require_whole
from ppci_nb.learners.features.training import Fitted, Training
from ppci_nb.learners.regression.base import Regression
from ppci_nb.learners.riesz.dictionaries import Aim, Dictionary
from ppci_nb.learners.riesz.losses import UKL
from ppci_nb.learners.riesz.registry import dictionary_of, loss_of
from ppci_nb.learners.riesz.telescope import telescope


class RieszLearner(ABC):
    thread_safe: bool = True
    reads_outcomes: bool = False
    """Whether it learns features from one outcome, so that its weights suit no other."""

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether its fits have exact slopes in the dose."""

    @abstractmethod
    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Fitted:
        """The whole representer, `Points.factor` included.

        `outcome_fit` is the regression fitted on the same rows. Without one, `training` may have no
        outcomes.
        """


@dataclass(frozen=True)
class Riesz(RieszLearner):
    """How the balancing weights are fitted: `ppci.estimate(..., riesz=Riesz("spline", q=1))`.

    `dictionary` is a name that `riesz=` takes, an object from `ppci.dictionaries`, a scikit-learn
    transformer, or a list of these for their union. `loss` is a name that `loss=` takes, an object
    from `ppci.losses`, or a convex generator written in JAX.

    The coefficients β other than intercepts are penalised by `penalty` × Σ|β|^q / q, so `q=1` is
    the lasso and `q=2` ridge. A penalty of None is chosen by held-out loss, and 0 balances every
    feature exactly. For `Mean()`, `telescope=k` fits the density ratio in k steps.
    """

    dictionary: Any = "auto"
    loss: Any = "auto"
    penalty: float | None = None
    q: float = 2
    telescope: int = 1
    _dictionary: Dictionary = field(init=False, repr=False, compare=False)
    _aim: Aim = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_number(self, "penalty", least=0, optional=True)
        require_number(self, "q", least=1, most=1_000)
        require_whole(self, "telescope", 1, 1_000)
        dictionary = dictionary_of(self.dictionary)
        if dictionary.name == "neural" and (self.penalty is not None or self.q != 2):
            raise InputError(
                "A network has no penalty= or q=. It stops early, and takes "
                "ppci.dictionaries.Neural(weight_decay=...).",
                code="conflicting-options",
                option="riesz",
            )
        penalty = None if self.penalty is None else float(self.penalty)
        object.__setattr__(self, "_dictionary", dictionary)
        object.__setattr__(self, "_aim", Aim(loss_of(self.loss), penalty, float(self.q)))

    def __repr__(self) -> str:
        given = ((f.name, repr(getattr(self, f.name)), repr(f.default)) for f in fields(self)[:5])
        return (
            f"Riesz({', '.join(f'{name}={text}' for name, text, usual in given if text != usual)})"
        )

    @property
    def smooth(self) -> bool:
        return self._dictionary.smooth

    @property
    def thread_safe(self) -> bool:  # type: ignore[override]
        return self._dictionary.thread_safe

    @property
    def reads_outcomes(self) -> bool:  # type: ignore[override]
        return self._dictionary.reads_outcomes

    def fit(self, training: Training, outcome_fit: Regression | None, seed: int) -> Fitted:
        loss = self._aim.loss
        if loss is not None and loss.needs_sign and not training.signed:
            raise InputError(
                f"The {loss.name} loss fits weights of known sign, and the sign of this "
                "estimand's weights is unknown. Use loss='squared'.",
                code="unsupported",
                option="loss",
            )

        if self.telescope == 1:
            return self._dictionary.learn(training, outcome_fit, seed, self._aim)
        # Ratios that are to be multiplied should be positive.
        aim = replace(self._aim, loss=loss or UKL())

        def learn(rows: Training, seed: int) -> Fitted:
            return self._dictionary.learn(rows, outcome_fit, seed, aim)

        return telescope(training, self.telescope, learn, seed)


def riesz_learner(riesz: Any, loss: Any) -> RieszLearner:
    """The learner that the options `riesz=` and `loss=` describe together."""
    if not isinstance(riesz, RieszLearner):
        return Riesz(riesz, loss)
    if isinstance(loss, str) and loss == "auto":
        return riesz
    if isinstance(riesz, Riesz) and riesz._aim.loss is None:
        return replace(riesz, loss=loss)
    if isinstance(riesz, Riesz) and (riesz.loss is loss or riesz._aim.loss == loss_of(loss)):
        return riesz
    raise InputError(
        f"loss={loss!r} conflicts with the loss of riesz={riesz!r}. Give only one.",
        code="conflicting-options",
        option="loss",
    )
