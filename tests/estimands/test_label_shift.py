import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.estimands.judged import codes


def week(seed, size, shares, accuracy=0.8, classes=(0, 1)):
    rng = np.random.default_rng([seed, size])
    y = rng.choice(classes, size, p=shares)
    judge = np.where(rng.random(size) < accuracy, y, rng.choice(classes, size))
    return pd.DataFrame({"y": y, "judge": judge, "g": rng.choice(["a", "b"], size)})


def shifted(old, new, **options):
    new = None if new is None else new.drop(columns="y")
    options = {"outcome": "y", "predictions": "judge"} | options
    return analyse(old, unlabeled=new, estimand=ppci.Mean(shift="label"), **options)


def test_it_is_rogan_and_gladens_estimate_with_its_error():
    old, new = week(0, 3000, [0.5, 0.5]), week(0, 5000, [0.8, 0.2])
    (fpr, tpr), (fpr_se, tpr_se) = old.groupby("y").judge.agg(["mean", "sem"]).to_numpy().T
    share = (new.judge.mean() - fpr) / (tpr - fpr)
    se = np.linalg.norm([new.judge.sem(), share * tpr_se, (1 - share) * fpr_se]) / (tpr - fpr)
    result = shifted(old, new)
    assert result.estimate == pytest.approx(share) and result.se == pytest.approx(se, rel=0.02)
    assert not result.warnings and "Label shift" in repr(result)
    assert "Rogan" in result.methods() and "that of the unlabeled" in result.methods()
    stacked = pd.concat([old, new.assign(y=np.nan)]).sample(frac=1, random_state=0)
    assert shifted(stacked, None).ci == pytest.approx(result.ci)


def test_several_classes_in_groups_solve_the_confusion_rates():
    classes = ["bug", "other", "sale"]
    old, new = (
        week(1, 900, [0.4, 0.3, 0.3], classes=classes),
        week(1, 4000, [0.1, 0.2, 0.7], classes=classes),
    )
    table = shifted(old, new, by="g").table
    own, other = old[old.g == "b"], new[new.g == "b"]
    rates = pd.crosstab(own.judge, own.y, normalize="columns")
    wanted = np.linalg.solve(rates, other.judge.value_counts(normalize=True).sort_index())
    np.testing.assert_allclose(table.estimate[table.group == "b"], wanted)


def test_copies_in_clusters_add_nothing_and_weights_count():
    old, new = week(2, 600, [0.5, 0.5]), week(2, 2000, [0.7, 0.3])
    tripled = [
        rows.assign(c=rows.index + start).loc[rows.index.repeat(3)]
        for rows, start in ((old, 0), (new, 600))
    ]
    assert shifted(*tripled, cluster="c").se == pytest.approx(shifted(old, new).se, rel=0.05)
    weighted = shifted(old.assign(w=1.0), new.assign(w=1 + 2.0 * new.judge), weights="w")
    repeated = shifted(old, new.loc[new.index.repeat(1 + 2 * new.judge)])
    assert weighted.estimate == pytest.approx(repeated.estimate)


def test_it_covers_with_a_weak_judge():
    fits = [
        shifted(week(s, 200, [0.5, 0.5], 0.45), week(s, 2000, [0.7, 0.3], 0.45)) for s in range(40)
    ]
    assert np.mean([fit.ci[0] <= 0.3 <= fit.ci[1] for fit in fits]) > 0.87


def test_a_judge_no_better_than_chance_is_refused():
    with pytest.raises(ppci.InputError, match="better than chance") as caught:
        shifted(week(0, 400, [0.5, 0.5], 0), week(0, 2000, [0.8, 0.2], 0))
    assert caught.value.code == "judge-by-chance"


def test_a_share_below_zero_warns():
    new = week(0, 2000, [0.8, 0.2]).assign(judge=lambda rows: 1 * (rows.index < 20))
    assert "estimate-out-of-range" in codes(shifted(week(0, 400, [0.5, 0.5]), new).warnings)


@pytest.mark.parametrize(
    "option",
    [{"covariates": ["g"]}, {"target": "labeled"}, {"method": "tmle"}, {"predictions": None}],
)
def test_an_option_that_it_would_ignore_is_refused(option):
    with pytest.raises(ppci.InputError, match="shift='label'"):
        shifted(week(0, 400, [0.5, 0.5]), week(0, 2000, [0.8, 0.2]), **option)
