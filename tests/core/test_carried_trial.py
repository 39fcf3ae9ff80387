"""A trial with dropouts, carried to a survey that has its own weights and clusters."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.cli import main
from ppci_nb.followups.benchmarks import Benchmark
from tests.estimands.judged import codes

ASKED = {"outcome": "y", "estimand": ppci.ATE("d"), "covariates": ["age", "x"], "propensity": 0.5}
CARRIED = ASKED | {"target": "unlabeled"}


def trial(size=2000, drops_out=True):
    """The effect is 1 + age. Dropping out follows `early`, which the arm affects."""
    rng = np.random.default_rng(0)
    age, x, d = rng.normal(size=size), rng.normal(size=size), rng.integers(2, size=size)
    early = age + d * (1 + age) + rng.normal(size=size)
    rows = pd.DataFrame({"age": age, "x": x, "d": d, "early": early})
    stays = rng.random(size) < (expit(1 + 0.4 * early) if drops_out else 1)
    return rows.assign(y=(rows.early + 0.5 * rng.normal(size=size)).where(stays))


def survey(size=2000):
    """Its clusters differ in age, and its weights favour the old."""
    rng, psu = np.random.default_rng(1), np.arange(size) % 40
    age = 0.2 + 0.6 * rng.normal(size=40)[psu] + 0.7 * rng.normal(size=size)
    return pd.DataFrame(
        {"age": age, "x": rng.normal(size=size), "psu": psu, "wt": 1 + 2 * (age > 0)}
    )


def words(shown):
    return " ".join(repr(shown).split())


@pytest.mark.parametrize("target", ["unlabeled", "pooled"])
def test_the_weights_may_be_the_surveys_alone(target):
    options = ASKED | {"unlabeled": survey(), "target": target, "predictions": "early"}
    result = analyse(trial(), weights="wt", **options)
    assert result.ci == pytest.approx(analyse(trial().assign(wt=1), weights="wt", **options).ci)
    truth = 1 + (1 - result.kappa) * np.average(survey().age, weights=survey().wt)
    assert abs(result.estimate - truth) < 3 * result.se
    with pytest.raises(ppci.InputError, match="no column 'weight'"):
        analyse(trial(), weights="weight", **options)


@pytest.mark.parametrize("predictions", [None, "early"])
def test_the_clusters_may_be_the_surveys_alone(predictions):
    rows, people = trial(drops_out=bool(predictions)), survey()
    options = CARRIED | {"unlabeled": people, "predictions": predictions}
    result, plain = analyse(rows, cluster="psu", **options), analyse(rows, **options)
    between = people.groupby("psu").age.mean().var() / 40 - people.age.var() / len(people)
    assert result.se == pytest.approx(np.sqrt(plain.se**2 + between), rel=0.15)
    assert not result.warnings and "its rows count as independent" in words(result)
    assert "psu" not in rows
    pooled = analyse(rows, cluster="psu", **options | {"target": "pooled"})
    assert "unclustered-table" in codes(pooled.warnings)


@pytest.mark.parametrize("predictions", [None, "early"])
def test_the_report_counts_the_dropouts_and_says_what_it_assumes_of_them(predictions):
    rows = trial()
    result = analyse(rows, unlabeled=survey(1500), predictions=predictions, **CARRIED)
    stayed, lost = rows.y.count(), rows.y.isna().groupby(rows.d).mean()
    assert (result.n_labeled, result.n_unlabeled) == (stayed, 1500)
    assert {*re.findall(r"([\d,]+) unlabeled rows", words(result))} == {"1,500"}
    assert f"{stayed:,} labeled and 1,500 unlabeled" in result.methods()
    assert f"{lost[0]:.0%} of those with d = 0 and {lost[1]:.0%} of those with d = 1" in words(
        result
    )
    assert (
        sum("dropping out does not depend" in one for one in result.to_dict()["assumptions"]) == 1
    )


def test_a_covariate_that_the_survey_lacks_gets_the_remedy_that_fits():
    def refusal(rows, people, *covariates):
        with pytest.raises(ppci.InputError) as caught:
            analyse(rows, unlabeled=people, **CARRIED | {"covariates": covariates})
        return str(caught.value)

    rows, people = (one.rename(columns={"x": "earns"}) for one in (trial(), survey()))
    during = refusal(rows, people, "earns", "early")
    assert "predictions=" in during and "Did you mean" not in during
    assert "predictions=" not in refusal(rows.dropna(), people, "earns", "early")
    assert "'ages'? If so, rename it" in refusal(
        rows, people.rename(columns={"age": "ages"}), "age"
    )


def test_one_table_with_the_unlabeled_target_says_that_it_is_for_the_dropouts():
    rows = trial()
    assert f"only the {rows.y.isna().sum()} rows without an outcome" in words(
        analyse(rows, **CARRIED)
    )


def test_a_forgotten_target_is_pointed_out_at_the_top_only_if_the_tables_differ(tmp_path):
    def opening(people, **options):
        result = ppci.estimate(trial(600, drops_out=False), people, **ASKED, **options)
        result.save(tmp_path / "fit.nc")
        return repr(ppci.load(tmp_path / "fit.nc")).split("\n\n")[1].replace("\n", " ")

    older, alike = survey(1800).eval("age = age + 0.5"), trial(1800)[["age", "x"]]
    assert "No target= was given" in opening(older) and "(25% to 75%)" in opening(older)
    assert "target=" not in opening(older, target="pooled") + opening(alike)


def older_by(shift, size=6000):
    rng = np.random.default_rng(2)
    return pd.DataFrame({"age": rng.normal(shift, size=size), "x": rng.normal(size=size)})


@pytest.mark.parametrize("way", ["complete", "dropouts", "predicted in both"])
def test_sensitivity_is_to_who_is_in_the_trial(way):
    """A normal shift of s gives weights of mean square exp(s²), times 4 for the even arms."""
    rows, people = trial(6000, drops_out=way == "dropouts"), older_by(0.5)
    if way == "predicted in both":
        rng = np.random.default_rng(3)
        people["d"] = rng.integers(2, size=len(people))
        people["early"] = people.eval("age + d * (1 + age)") + rng.normal(size=len(people))
    predictions = None if way == "complete" else "early"
    result = analyse(rows, unlabeled=people, predictions=predictions, **CARRIED)
    bounds = result.sensitivity(benchmark=[] if way == "predicted in both" else "age")
    assert bounds.exposure.nu2 == pytest.approx(4 * np.exp(0.25), rel=0.08)
    assert "both y and who is in the trial" in words(bounds)
    assert ("hidden cause of dropping out" in words(bounds)) == (way == "dropouts")
    if bounds.benchmarks:
        like_age = bounds.summary().loc["like age"]
        assert like_age.cf_d == pytest.approx(np.expm1(0.25), abs=0.08)
        assert like_age.lower_bound < result.estimate - 0.5 and "uninformative" not in words(bounds)


def test_a_benchmark_that_allows_less_than_it_moved_is_called_uninformative():
    bounds = analyse(
        trial(600, drops_out=False), unlabeled=older_by(0.5, 600), **CARRIED
    ).sensitivity()
    clipped = Benchmark(("age",), cf_y=0.2, cf_d=0.0, rho=-1.0, change=-0.5)
    assert "age is uninformative" in words(replace(bounds, benchmarks=(clipped,)))


@pytest.mark.parametrize("target", ["unlabeled", "pooled"])
@pytest.mark.parametrize(
    "change, said, is_miscoded",
    [
        (
            "female = female + 1",
            "female run from 0 to 1 in the labeled rows, and from 1 to 2",
            True,
        ),
        ("age = 12 * age", "age run from 20 to 59 in the labeled rows, and from 240 to 708", True),
        ("age = age + 20", "age run from 20 to 59 in the labeled rows, and from 40 to 79", False),
    ],
)
def test_poor_overlap_says_where(change, said, is_miscoded, target):
    rows = trial(800, drops_out=False).assign(age=20 + np.arange(800) % 40)
    rows["female"] = 1 * (rows.x > 0)
    options = ASKED | {"covariates": ["age", "female"], "target": target}
    result = analyse(rows, unlabeled=rows[["age", "female"]].eval(change), **options)
    (warning,) = (one for one in result.warnings if one.code == "poor-overlap")
    assert said in warning and ("codes and units" in warning) == is_miscoded


def test_equal_arms_take_one_probability_and_the_shell_takes_fractions(tmp_path, capsys):
    rows = trial(600, drops_out=False).assign(d=np.arange(600) % 3)
    wanted = analyse(rows, **ASKED | {"propensity": dict.fromkeys(range(3), 1 / 3)})
    assert analyse(rows, **ASKED | {"propensity": 0.333}).ci == pytest.approx(wanted.ci)
    with pytest.raises(ppci.InputError, match="For equal arms, give 1/3"):
        analyse(rows, **ASKED)
    rows.to_csv(path := tmp_path / "trial.csv", index=False)
    for given in ("1/3", "0=1/3,1=1/3,2=1/3"):
        main(
            [
                "ate",
                str(path),
                *f"--outcome y --treatment d --covariates age x --propensity {given}".split(),
            ]
        )
        assert repr(wanted).splitlines()[0] in capsys.readouterr().out
