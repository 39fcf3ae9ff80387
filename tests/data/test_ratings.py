import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.estimands.judged import codes

RATERS, OFFSETS = ["r1", "r2", "r3"], np.array([0.6, 0.0, -0.6])


def rated(seed=0, size=1500, seen=(0.3, 0.3, 0.3)):
    """The panel's mean is 3. `seen` is each rater's chance, or one for each row."""
    rng = np.random.default_rng(seed)
    merit = 3 + rng.normal(size=size)
    ratings = merit[:, None] + OFFSETS + 0.5 * rng.normal(size=(size, 3))
    frame = pd.DataFrame(np.where(rng.random((size, 3)) < seen, ratings, np.nan), columns=RATERS)
    return frame.assign(judge=merit + 0.5 * rng.normal(size=size), g=np.arange(size) % 2)


def fit(data, outcome=None, estimand=None, **options):
    outcome, options = outcome or ppci.Ratings(RATERS), {"predictions": "judge"} | options
    return analyse(data, outcome=outcome, estimand=estimand or ppci.Mean(), **options)


def test_raters_dealt_at_random_give_the_rows_means():
    data = rated()
    plain = data.drop(columns=RATERS).assign(y=data[RATERS].mean(axis=1))
    assert fit(data).ci == pytest.approx(fit(plain, "y").ci)
    assert list(data.columns) == [*RATERS, "judge", "g"]


def test_harshness_and_reliability_are_found():
    found = fit(rated(size=6000)).diagnostics
    np.testing.assert_allclose(found["raters"].harshness, -OFFSETS, atol=0.05)
    assert found["rater_icc"] == pytest.approx(1 / (1 + 0.36 + 0.25), abs=0.04)
    assert 0 < found["rating_worth"] < 1


def test_a_lenient_rater_who_saw_most_rows_is_allowed_for():
    fits = [fit(rated(seed, seen=(0.5, 0.05, 0.05)), regression="linear") for seed in range(25)]
    errors = np.array([(one.estimate - 3) / one.se for one in fits])
    assert abs(errors.mean()) < 0.6 and 0.6 < errors.std() < 1.4  # The raw means are off by 8.
    assert "harshness is taken out" in " ".join(repr(fits[0]).split())


def test_raters_who_follow_the_arms_make_no_effect():
    seen = np.where(np.arange(3000)[:, None] % 2, [0.6, 0.1, 0.1], [0.1, 0.1, 0.6])
    result = fit(rated(size=3000, seen=seen), estimand=ppci.ATE("g"))
    assert abs(result.estimate) < 2.5 * result.se < 0.15


def test_raters_who_share_no_rows_and_follow_the_groups_warn():
    seen = np.where(np.arange(1500)[:, None] % 2, [0.5, 0, 0], [0, 0, 0.5])
    result = fit(rated(seen=seen).drop(columns="r2"), ppci.Ratings(["r1", "r3"]), by="g")
    assert "uneven-raters" in codes(result.warnings)


def test_a_rating_off_the_scale_is_named():
    data = rated()
    data[RATERS] = data[RATERS].round().clip(1, 5)
    data.loc[7, "r2"] = 44
    (warning,) = (one for one in fit(data).warnings if one.code == "off-scale-ratings")
    assert "'r2'" in warning and "44" in warning
    with pytest.raises(ppci.InputError, match="off the scale of 1 to 5"):
        fit(data, ppci.Ratings(RATERS, scale=(1, 5)))
    assert not fit(data, ppci.Ratings(RATERS, scale=(1, 5)), missing=[44]).warnings


def test_rows_are_chosen_among_the_unrated_and_their_ratings_count():
    data, every = rated(seen=(0.03,) * 3), rated(seen=(1,) * 3)
    options = {"outcome": ppci.Ratings(RATERS), "estimand": ppci.Mean(), "predictions": "judge"}
    choice = ppci.choose(data, budget=150, **options)
    assert data.loc[choice.rows, RATERS].isna().all(axis=None)
    table = choice.table
    table.loc[choice.rows, RATERS] = every.loc[choice.rows, RATERS]
    result = analyse(table, **options)
    assert result.n_labeled == table[RATERS].notna().any(axis=1).sum()
    assert abs(result.estimate - 3) < 3 * result.se


def test_the_shell_takes_raters_from_a_file(tmp_path, capsys):
    from ppci_nb.cli import main

    rated().to_csv(path := tmp_path / "rated.csv", index=False)
    main(["mean", str(path), "--outcome", *RATERS, "--ratings", "--predictions", "judge"])
    assert "The raters" in capsys.readouterr().out
