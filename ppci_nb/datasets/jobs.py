"""Simulated tables as an analyst would hold them, for the jobs that no public data set serves."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ppci_nb.datasets.example import Example
from ppci_nb.ranges import MAX_SEED, require_whole

_SKILL = {"alder": 7.0, "birch": 6.8, "cedar": 6.2, "wordy": 5.7, "elm": 5.1}
_INCIVILITY_LOG_ODDS = 0.8
_REGISTRY_AGE = 66


def judged_answers(*, seed: int = 0) -> Example:
    """Five systems' answers to 400 questions, all scored by a judge and a fifth by people."""
    rng = _generator(seed)
    question, system = np.divmod(np.arange(400 * len(_SKILL)), len(_SKILL))
    names, skill = np.array(list(_SKILL))[system], np.array(list(_SKILL.values()))[system]
    quality = skill + rng.normal(size=400)[question] + rng.normal(0, 0.8, len(system))
    verdict = quality + 1.6 * (names == "wordy") + rng.normal(0, 0.5, len(system))
    is_rated = rng.permutation(400)[question] < 80
    rows = {
        "question": question,
        "topic": np.array(["code", "law", "maths", "travel"])[question % 4],
        "system": names,
        "judge": verdict.round(1),
        "human": np.where(is_rated, quality.round(1), np.nan),
    }
    return Example(
        data=pd.DataFrame(rows),
        outcome="human",
        treatment=None,
        covariates=["topic"],
        estimand="ranking",
        estimand_options={"system": "system", "item": "question"},
        options={"predictions": "judge"},
        description=(
            "Which of five systems answers best? A judge scored all their answers to 400 "
            "questions, and 80 questions have a true rating (human). The data are simulated: the "
            f"true order is {', '.join(_SKILL)}, and the judge flatters wordy."
        ),
    )


def coded_posts(*, seed: int = 0) -> Example:
    """5,000 posts that a model coded as uncivil or not, of which 500 have a true label."""
    rng = _generator(seed)
    opposition, length = rng.integers(2, size=5000), rng.normal(size=5000)
    tone = _INCIVILITY_LOG_ODDS * opposition - 0.7 + rng.logistic(size=5000)
    reading = tone + 0.6 * opposition + 0.5 * length + rng.normal(0, 0.5, 5000)
    is_labeled = rng.permutation(5000) < 500
    rows = {
        "post_id": np.arange(1, 5001),
        "author": rng.integers(1000, size=5000),
        "opposition": opposition,
        "length": length.round(2),
        "shares": rng.poisson(np.exp(1 + 0.5 * (tone > 0))),
        "model_uncivil": (reading > 0).astype(int),
        "uncivil": np.where(is_labeled, tone > 0, np.nan),
    }
    return Example(
        data=pd.DataFrame(rows),
        outcome="uncivil",
        treatment=None,
        covariates=["shares"],
        estimand="coefficients",
        estimand_options={"terms": "opposition + length", "family": "logistic"},
        options={"predictions": "model_uncivil"},
        truth=_INCIVILITY_LOG_ODDS,
        description=(
            "Are the opposition's posts more often uncivil? A model coded 5,000 posts, and 500 "
            "have a true label. The data are simulated: the true log odds ratio is "
            f"{_INCIVILITY_LOG_ODDS}, length does not matter, and the model is too hard on the "
            "opposition and on long posts."
        ),
    )


def trial_and_registry(*, seed: int = 0) -> Example:
    """A trial of 900 patients, some of whom dropped out, and a registry of 5,000 older ones."""
    rng = _generator(seed)

    def patients(count: int, mean_age: float, diabetic_share: float) -> pd.DataFrame:
        age = rng.normal(mean_age, 9, count).round()
        return pd.DataFrame({"age": age, "diabetes": rng.binomial(1, diabetic_share, count)})

    def effect(age: float | pd.Series) -> float | pd.Series:
        return -9 + 0.45 * (age - 60)

    trial, is_treated = patients(900, 60, 0.25), rng.random(900) < 0.5
    pressure = 140 + 0.3 * (trial.age - 60) + 4 * trial.diabetes + rng.normal(0, 7, 900)
    pressure += is_treated * effect(trial.age)
    stayed = rng.random(900) < expit(2.5 - 0.04 * (trial.age - 60))
    trial = trial.assign(
        arm=np.where(is_treated, "drug", "placebo"), pressure=pressure.round().where(stayed)
    )
    truth = float(effect(_REGISTRY_AGE))
    return Example(
        data=trial,
        unlabeled=patients(5000, _REGISTRY_AGE, 0.35),
        outcome="pressure",
        treatment="arm",
        covariates=["age", "diabetes"],
        options={"target": "unlabeled"},
        truth=truth,
        description=(
            "How far would a drug lower blood pressure among a registry's patients, who are older "
            "than the trial's? Some in the trial dropped out. The data are simulated: the true "
            f"effect is {effect(60):g} in the trial and {truth:g} in the registry."
        ),
    )


def _generator(seed: int) -> np.random.Generator:
    require_whole("seed", seed, 0, MAX_SEED)
    return np.random.default_rng(seed)
