"""The choice of a Bayesian model and of how it is sampled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from ppci_nb.bayes.models.draws import RegressionDraws
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.adaptive.fit import SmoothFit
from ppci_nb.learners.regression.base import Regression, RegressionLearner

_CHOICES = {
    "model": ("smooth", "linear", "sparse"),
    "likelihood": ("auto", "gaussian", "student-t", "bernoulli", "poisson"),
    "sampler": ("auto", "nuts", "svi"),
}
_LEAST = {"chains": 1, "draws": 10, "warmup": 1}


@dataclass(frozen=True)
class Bayes(RegressionLearner):
    """A Bayesian model of the outcome, for `regression=`. The effect then has a posterior.

    Args:
        model: "smooth" (splines and interactions), "linear", "sparse" (a regularised horseshoe),
            or a NumPyro model `model(rows, y=None)` that observes `y` at one site. `rows` maps
            each column's name to an array, and the regression is the mean of that site.
        likelihood: "gaussian", "student-t", "bernoulli" or "poisson". "auto" is Bernoulli for an
            outcome with two values, and otherwise Gaussian.
        sampler: "nuts", or "svi", which is approximate. "auto" is NUTS, except above 20,000
            labeled rows for built-in models whose every step must visit all the rows.
        chains, draws: the number of chains, and of draws kept from each.
        warmup: NUTS's tuning steps in each chain; by default what the model needs.
        target_accept: NUTS's acceptance rate. Raise it if there are divergences.
    """

    model: str | Callable[..., Any] = "smooth"
    likelihood: str = "auto"
    sampler: str = field(default="auto", kw_only=True)
    chains: int = field(default=4, kw_only=True)
    draws: int = field(default=500, kw_only=True)
    warmup: int | None = field(default=None, kw_only=True)
    target_accept: float = field(default=0.85, kw_only=True)

    smooth, has_posterior, may_memorise = True, True, False

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            value = getattr(self, name)
            if not (
                value in known if isinstance(value, str) else name == "model" and callable(value)
            ):
                raise InputError(
                    f"Bayes({name}=) must be one of {', '.join(known)}"
                    f"{', or a NumPyro model' * (name == 'model')}, not {value!r}."
                    f"{did_you_mean(value, known)}"
                )
        for name, least in _LEAST.items():
            value = getattr(self, name)
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if not (value >= least if whole else name == "warmup" and value is None):
                raise InputError(
                    f"Bayes({name}=) must be a whole number of at least {least}, not {value!r}."
                )
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise InputError(
                f"Bayes(target_accept=) must lie between 0 and 1, not {self.target_accept!r}."
            )
        if callable(self.model) and self.likelihood != "auto":
            raise InputError("Your own model states its likelihood. Leave likelihood= out.")
        if self.sampler == "svi" and self.tunes_nuts:
            raise InputError("warmup= and target_accept= tune NUTS. Leave them out with SVI.")

    @property
    def tunes_nuts(self) -> bool:
        return self.warmup is not None or self.target_accept != Bayes.target_accept

    def fit(self, training: Training, seed: int) -> Regression:
        """The default regression, which guides the weights within each fold.

        The posterior cannot do that, since it has seen the held-out outcomes.
        """
        guide = Adaptive().fit(training, seed)
        if not (self.model == "smooth" and self.likelihood == "auto" and type(guide) is SmoothFit):
            # The model may miss what the guide fits, so the weights must leave nothing to it.
            guide.linearisation = None
        return guide

    def sample(self, training: Training, seed: int) -> RegressionDraws:
        if callable(self.model):
            from ppci_nb.bayes.models.custom import sample
        else:
            from ppci_nb.bayes.models.builtin import sample
        return sample(self, training, seed)
