"""A Bayesian model as a choice of regression."""

from collections.abc import Sequence
from dataclasses import dataclass

from ppci_nb.bayes.models.settings import Settings
from ppci_nb.jax_support import require_jax
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.adaptive.fit import SmoothFit
from ppci_nb.learners.regression.base import Regression, RegressionLearner
from ppci_nb.learners.regression.draws import RegressionDraws


@dataclass(frozen=True, repr=False)
class Bayes(Settings, RegressionLearner):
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

    smooth, has_posterior, may_memorise = True, True, False

    def fit(self, training: Training, seed: int) -> Regression:
        """The default regression, which is the weights' outcome fit in each fold.

        The posterior cannot do that, since it has seen the held-out outcomes.
        """
        outcome_fit = Adaptive().fit(training, seed)
        if not (
            self.model == "smooth" and self.likelihood == "auto" and type(outcome_fit) is SmoothFit
        ):
            # The model may miss what this one fits, so the weights must leave nothing to it.
            outcome_fit.linearisation = None
        return outcome_fit

    def pooled(self, fits: Sequence[Regression]) -> Regression:
        return Adaptive().pooled(fits)

    def sample(self, training: Training, seed: int) -> RegressionDraws:
        require_jax("A Bayesian regression", "Leave out regression= for the default.", "numpyro")
        if callable(self.model):
            from ppci_nb.bayes.models.custom import sample
        else:
            from ppci_nb.bayes.models.builtin import sample
        return sample(self, training, seed)
