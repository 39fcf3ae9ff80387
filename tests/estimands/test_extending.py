"""A new contrast, loss and dictionary, each at its shortest, as the manual promises."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ppci_nb as ppci
from ppci_nb.data import Needs
from ppci_nb.estimands import Parameter, Question
from ppci_nb.estimands.base import Estimand
from ppci_nb.estimands.contrast import arm_means
from ppci_nb.learners.features.bases import Columns
from ppci_nb.learners.riesz.dictionaries import Dictionary
from ppci_nb.learners.riesz.losses import Loss


@dataclass(frozen=True)
class NumberNeededToTreat(Estimand):
    treatment: str

    def needs(self, frame, outcome, covariates):
        return Needs(self.treatment, "discrete")

    def bind(self, study, smooth):
        return Question(
            "NNT",
            "the number to treat for one more event",
            # The components are −E γ(0, Z) and E γ(1, Z), so the weights are those of the effect.
            contrast=lambda rows: arm_means(rows.points, np.array([-1.0, 1.0])),
            differences=((1.0, 1.0),),
            means={"risk if treated": (0.0, 1.0), "risk if not": (-1.0, 0.0)},
            parameters=(
                Parameter("NNT", lambda mu: 1 + 0 * mu[0], denominator=lambda mu: mu[0] - mu[1]),
            ),
        )


class Cosh(Loss):
    name, limits = "cosh", (-np.inf, np.inf)
    conjugate = curvature = staticmethod(np.cosh)
    link, inverse = staticmethod(np.sinh), staticmethod(np.arcsinh)


class FirstColumn(Dictionary):
    name = "first column"

    def fit(self, training, guide, seed):
        return Columns((0,))


def trial():
    rng = np.random.default_rng(0)
    age, treated = rng.normal(size=2000), rng.integers(2, size=2000)
    cured = rng.random(2000) < 0.3 + 0.25 * treated + 0.1 * np.tanh(age)
    return pd.DataFrame({"age": age, "treated": treated, "cured": cured})


def test_all_three_together_find_the_truth():
    estimand, weights = NumberNeededToTreat("treated"), ppci.Riesz(FirstColumn(), Cosh())
    low, high = ppci.estimate(trial(), outcome="cured", estimand=estimand, riesz=weights).ci
    assert low < 4 < high


def test_the_new_estimand_is_one_over_the_effect():
    rows = trial()
    rows = rows.assign(cured=rows.cured.where(rows.index < 1500), old=rows.age > 0)
    needed, effect = (
        ppci.estimate(
            rows, outcome="cured", estimand=estimand("treated"), by="old", method="tmle"
        ).table
        for estimand in (NumberNeededToTreat, ppci.ATE)
    )
    np.testing.assert_allclose(needed.estimate[::3], 1 / effect.estimate[::3])
    np.testing.assert_allclose(needed.se[::3], effect.se[::3] / effect.estimate[::3] ** 2)
    np.testing.assert_allclose(needed.estimate[1:3], effect.estimate[1:3])
