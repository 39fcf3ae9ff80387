"""Each job's example has the truth that it states, and the trap that it is there to show."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import ppci_nb as ppci
from ppci_nb import datasets

SEEDS = range(30)


def test_the_judge_puts_the_fourth_best_system_first():
    tables = [datasets.judged_answers(seed=seed).data for seed in SEEDS]
    means = sum(table.groupby("system")[["human", "judge"]].mean() for table in tables)
    order = means.human.sort_values(ascending=False).index
    assert ", ".join(order) in datasets.judged_answers().description
    assert means.judge.idxmax() == order[3]


def test_the_true_labels_of_the_posts_give_the_stated_odds_and_the_model_does_not():
    def slope(outcome, seed):
        rows = datasets.coded_posts(seed=seed).data
        return smf.logit(f"{outcome} ~ opposition + length", rows).fit(disp=0).params.opposition

    truth = datasets.coded_posts().truth
    assert np.mean([slope("uncivil", seed) for seed in SEEDS]) == pytest.approx(truth, abs=0.1)
    assert slope("model_uncivil", 0) > truth + 0.3


def test_the_drug_does_less_in_the_registry():
    def effect(seed):
        study = datasets.trial_and_registry(seed=seed)
        model = smf.ols("pressure ~ arm * age + diabetes", study.data).fit()
        drug, placebo = (model.predict(study.unlabeled.assign(arm=a)) for a in ("drug", "placebo"))
        return (drug - placebo).mean()

    truth = datasets.trial_and_registry().truth
    assert np.mean([effect(seed) for seed in SEEDS]) == pytest.approx(truth, abs=0.35)


@pytest.mark.parametrize("name", ["judged_answers", "coded_posts", "trial_and_registry"])
def test_a_seed_fixes_the_tables_and_a_bad_one_is_refused(name):
    load = getattr(datasets, name)
    assert load(seed=3).data.equals(load(seed=3).data)
    assert not load(seed=3).data.equals(load(seed=4).data)
    with pytest.raises(ppci.InputError, match="seed"):
        load(seed=-1)
