"""Beside other packages, each set up as a careful user would, and imported only when it is run.

All use five folds. DoubleML and EconML get shallow LightGBM trees, and a propensity model that is
held back further, since LightGBM's defaults overfit it badly at this size.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ppci_nb as ppci
from benchmarks import cost, public
from benchmarks.designs import EFFECT, LINEAR, Frame, Study, documents, effects, fixed, hide
from benchmarks.harness import Rows, Run, figure
from benchmarks.methods import Answer, Method, Summary, from_ends, oracle, ours

PAGE = "peers.md"
FOLDS = 5
_COMMON = {"max_bin": 63, "n_jobs": 1, "random_state": 0, "verbose": -1}


def _learners(study: Study) -> tuple[Any, Any]:
    """For the outcome, and for the treatment."""
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression

    if study.call.get("regression") == "linear":
        return LinearRegression(), LogisticRegression()
    rows = study.call["data"]
    leaf = {"min_child_samples": 10 if len(rows) >= 500 else 5}
    amounts = partial(LGBMRegressor, learning_rate=0.06, **leaf, **_COMMON)
    leaf = {"min_child_samples": 30 if len(rows) >= 500 else 20}
    chances = partial(LGBMClassifier, learning_rate=0.05, num_leaves=4, **leaf, **_COMMON)
    return (
        amounts(n_estimators=150, num_leaves=8) if rows.y.nunique() > 2 else chances(reg_lambda=5),
        amounts(num_leaves=4) if rows.d.nunique() > 2 else chances(reg_lambda=5),
    )


def _arrays(study: Study) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = study.call["data"]
    z = pd.get_dummies(rows.drop(columns=["y", "d"]), drop_first=True).to_numpy(float)
    return z, rows.y.to_numpy(), rows.d.to_numpy()


def doubleml(study: Study) -> Answer:
    """The interactive model, or the partially linear one for a dose."""
    import doubleml as dml

    np.random.seed(0)  # noqa: NPY002 (DoubleML draws its folds from the global state.)
    data = dml.DoubleMLData.from_arrays(*_arrays(study), force_all_x_finite="allow-nan")
    if isinstance(study.call["estimand"], ppci.AME):
        model = dml.DoubleMLPLR(data, *_learners(study), n_folds=FOLDS)
    else:
        model = dml.DoubleMLIRM(data, *_learners(study), FOLDS, normalize_ipw=True)
    return from_ends(*model.fit().confint().iloc[0])


def econml(study: Study) -> Answer:
    """The doubly robust learner with a constant final stage, or LinearDML for a dose."""
    from econml.dml import LinearDML
    from econml.dr import LinearDRLearner

    (z, y, d), (outcome, treatment) = _arrays(study), _learners(study)
    if isinstance(study.call["estimand"], ppci.AME):
        model = LinearDML(model_y=outcome, model_t=treatment, cv=FOLDS, random_state=0)
    else:
        settings = {"discrete_outcome": len(set(y)) == 2, "min_propensity": 0.01, "cv": FOLDS}
        models = {"model_regression": outcome, "model_propensity": treatment}
        model = LinearDRLearner(**models, **settings, random_state=0)
    return from_ends(*model.fit(y, d, W=z).ate_interval())


@figure(PAGE, peers=["DoubleML", "econml", "lightgbm"])
def effects_beside_peers(run: Run) -> Rows:
    rows, wins, methods = [], 0, {"ppci_nb": ours, "DoubleML": doubleml, "EconML": econml}
    for name in [name for name, law in fixed.LAWS.items() if not law.shift]:
        bound, *found = run.summaries(fixed.design(name), 24, oracle, *methods.values())
        cells = [f"{own.error / bound.error:.2f}, {own.coverage:.2f}" for own in found]
        rows.append({"Design": name} | dict(zip(methods, cells, strict=True)))
        wins += found[0] is min(found, key=lambda own: own.error)
    run.headline["effects"] = {"designs": len(rows), "wins": wins}
    return rows


def doubleml_beyond_ate(study: Study) -> Answer:
    """A LATE, a staggered DiD, or else the regret of a learned rule."""
    import doubleml as dml
    from lightgbm import LGBMClassifier, LGBMRegressor

    shallow = {"max_depth": 3, "learning_rate": 0.08, "verbose": -1, "n_jobs": 1}
    learners = LGBMRegressor(**shallow), LGBMClassifier(**shallow)
    rows, estimand, x = study.call["data"], study.call["estimand"], effects.X
    np.random.seed(0)  # noqa: NPY002
    if isinstance(estimand, ppci.LATE):
        data = dml.DoubleMLData(rows, "y", "d", x, z_cols="offer")
        return from_ends(*dml.DoubleMLIIVM(data, *learners, learners[1]).fit().confint().iloc[0])
    if isinstance(estimand, ppci.DiD):
        rows = rows.assign(start=rows.start.where(rows.start > 0, np.inf), time=1.0 * rows.time)
        data = dml.DoubleMLPanelData(rows, "y", "start", "time", "unit", x)
        overall = dml.did.DoubleMLDIDMulti(data, *learners).fit().aggregate("group")
        return from_ends(*overall.overall_aggregated_framework.confint().iloc[0])
    model = dml.DoubleMLIRM(dml.DoubleMLData(rows, "y", "d", x), *learners).fit()
    tree = model.policy_tree(rows[x], depth=2)
    return _regret(lambda others: tree.predict(others[x])["pred_treatment"])


def _regret(rule: Callable[[Frame], Any]) -> Answer:
    regret = effects.true_gains(rule)[2]
    return from_ends(regret, regret)


@figure(PAGE, peers=["DoubleML"])
def beyond_effects(run: Run) -> Rows:
    labeled = partial(effects.predicted, share=1)
    step = partial(labeled, effects.varying(effects.a_step), ppci.ATE("d"), 0)
    designs = {
        "LATE": labeled(effects.instrumented(0.5, 0.2), ppci.LATE("d", "offer"), 1),
        "Staggered DiD": lambda rng: replace(effects.staggered(share=1)(rng), truth=1.375),
        "A learned rule's regret": step(read=lambda fit: _regret(fit.learn_policy().rule).table),
    }
    rows = []
    for name, design in designs.items():
        own, theirs = run.summaries(design, 16, ours, doubleml_beyond_ate)
        cells = {"ppci_nb": f"{own.error:.3f}", "DoubleML": f"{theirs.error:.3f}"}
        rows.append({"Error, all labeled": name} | cells)
    return rows


def _systems(study: Study) -> list[Frame]:
    """A leaderboard is a mean for each system. The judge's column becomes `guess`."""
    rows = study.call["data"]
    if "system" not in rows:
        return [rows]
    return [own for _, own in rows.assign(guess=1.0 * rows[public.JUDGES[0]]).groupby("system")]


def glide(study: Study, is_bootstrap: bool = False) -> Answer | None:
    """The estimator that GLIDE has for the way in which the labels were drawn."""
    from glide import estimators

    kinds = {
        "stratum": ("StratifiedPPI", "StratifiedPTD"),
        "talk": ("ClusteredPPI", "ClusteredPTD"),
        "chance": ("ASI", "IPWPTD"),
    }
    column = [name for name in kinds if name in study.call["data"]][:1]
    name = (kinds[column[0]] if column else ("PPI", "PTD"))[is_bootstrap]
    estimator, ends = getattr(estimators, f"{name}MeanEstimator")(), []
    for rows in _systems(study):
        arrays = [rows[own].to_numpy() for own in ("y", "guess", *column)]
        try:
            result = estimator.estimate(*arrays, **({"random_seed": 0} if is_bootstrap else {}))
        except ValueError:  # As when all labels are alike.
            return None
        interval = result.confidence_interval
        ends.append([interval.lower_bound, interval.upper_bound])
    return from_ends(*np.transpose(ends))


def ppi_py(study: Study) -> Answer:
    """PPI++ for a mean or coefficients, and PPI for quantiles."""
    import ppi_py as ppi

    estimand, outcome = study.call["estimand"], study.call["outcome"]
    predictions, ends = study.call["predictions"], []
    for rows in _systems(study):
        y, seen = rows[outcome].to_numpy(float), rows[outcome].notna().to_numpy()
        guess = rows[predictions[outcome] if isinstance(predictions, dict) else "guess"]
        samples = y[seen], guess.to_numpy(float)[seen], guess.to_numpy(float)[~seen]
        if isinstance(estimand, ppci.Coefficients):
            b = documents.regressors(rows, estimand.terms)
            interval = {"linear": ppi.ppi_ols_ci, "logistic": ppi.ppi_logistic_ci}[estimand.family]
            return from_ends(*interval(b[seen], *samples[:2], b[~seen], samples[2], alpha=0.05))
        if isinstance(estimand, ppci.Quantile):
            ends += [ppi.ppi_quantile_ci(*samples, level, alpha=0.05) for level in estimand.levels]
        else:
            ends.append(np.ravel(ppi.ppi_mean_ci(*samples, alpha=0.05)))
    return from_ends(*np.transpose(ends))


def _beside(name: str, peers: Iterable[str], own: Summary, *others: Summary) -> dict[str, str]:
    """Our coverage; and each peer's, with its width over ours."""
    cells = [f"{other.coverage:.2f}, {other.width / own.width:.2f}" for other in others]
    return {"Study": name, "ppci_nb": f"{own.coverage:.2f}"} | dict(zip(peers, cells, strict=True))


@figure(PAGE, peers=["glide-py", "ppi-python"], files=["summeval.csv"])
def means_with_a_judge(run: Run) -> Rows:
    judged, scored = documents.judged, documents.scored
    simple = {
        "300 labels, judge 80% right": partial(judged, labels=300, accuracy=0.8),
        "30 labels": partial(judged, labels=30, accuracy=0.8),
        "30 labels, 97% right": partial(judged, labels=30, accuracy=0.97),
        "100 labels, 99.5% right": partial(judged, labels=100, accuracy=0.995),
        "30 labels, good scores": partial(scored, labels=30, kind="good"),
        "100 labels, bent scores": partial(scored, labels=100, kind="bent"),
        "30 labels, skewed amounts": partial(scored, labels=30, kind="amounts"),
        "SummEval, 20 labels a system": partial(public.leaderboard, folder=run.folder, labels=20),
    }
    planned = {
        "Three strata, 300 labels": documents.judged_in_strata,
        "40 labeled clusters": documents.judged_in_clusters,
        "Unequal chances, 300 labels": documents.judged_where_unsure,
    }
    rows, pairs = [], []
    for name, design in (simple | planned).items():
        peers = {"GLIDE": glide, "GLIDE's bootstrap": partial(glide, is_bootstrap=True)}
        peers |= {"ppi_py": ppi_py} if name in simple else {}
        found = run.summaries(design, 200, ours, *peers.values())
        rows.append(_beside(name, peers, *found))
        pairs.append(found[:2])
    lowest = [f"{min(own.coverage for own in side):.2f}" for side in zip(*pairs, strict=True)]
    narrower = sum(int(theirs.width < own.width) for own, theirs in pairs)
    run.headline["means"] = {"lowest": lowest, "narrower": narrower, "cases": len(rows)}
    return rows


@figure(PAGE, peers=["ppi-python"])
def beside_ppi_py(run: Run) -> Rows:
    logistic = partial(documents.regression, family="logistic")
    designs = {
        "Linear, 400 labels": partial(documents.regression, family="linear"),
        "Logistic": logistic,
        "Logistic, 100 labels": partial(logistic, labels=100),
        "Nearly perfect predictions": partial(logistic, predictions={"event": "nearly_perfect"}),
        "Quantiles": partial(documents.quantiles, outcome="score"),
    }
    found = {name: run.summaries(design, 40, ours, ppi_py) for name, design in designs.items()}
    return [_beside(name, ["ppi_py"], *both) for name, both in found.items()]


def pyfixest(study: Study, is_filled: bool = False) -> Answer:
    """On the labeled rows, or with the predictions in place of the missing labels."""
    import pyfixest as pf

    rows, estimand, cluster = study.call["data"], study.call["estimand"], study.call.get("cluster")
    rows = rows.fillna({"y": rows.y_hat}) if is_filled else rows.dropna(subset="y")
    fit = {"linear": pf.feols, "poisson": pf.fepois}[estimand.family]
    found = fit(f"y ~ {estimand.terms}", rows, vcov={"CRV1": cluster} if cluster else "hetero")
    table = from_ends(*found.confint().loc[["x", "z"]].T.to_numpy()).table
    return Answer(table.assign(se=found.se()[["x", "z"]].to_numpy()))


@figure(PAGE, peers=["pyfixest"])
def pyfixest_agreement(run: Run) -> Rows:
    rng = np.random.default_rng(0)
    table = documents.authors(rng, run.size(20_000), run.size(20_000) // 10, labeled=1)
    counts = table.assign(y=rng.poisson(np.exp(0.3 * table.y.clip(upper=6))))
    calls = {
        "Two fixed effects": documents.WITHIN,
        "Clustered": documents.WITHIN | {"cluster": "author"},
        "Poisson": {"data": counts, "estimand": ppci.Coefficients("x + z", "poisson")},
    }
    rows = []
    for name, call in calls.items():
        study = Study({"data": table, "outcome": "y", "covariates": []} | call, np.nan)
        own, theirs = (method(study).table[:2] for method in (ours, pyfixest))
        gap, ratio = np.max(np.abs(own.estimate - theirs.estimate)), np.mean(own.se / theirs.se)
        cells = {"Largest gap": f"{gap:.0e}", "Standard errors over theirs": f"{ratio:.3f}"}
        rows.append({"All labeled": name} | cells)
    return rows


@figure(PAGE, peers=["pyfixest"])
def pyfixest_few_labels(run: Run) -> Rows:
    methods = {
        "ppci_nb": ours,
        "pyfixest, labeled rows": pyfixest,
        "pyfixest, predictions filled in": partial(pyfixest, is_filled=True),
    }
    found = run.summaries(documents.within_authors, 40, *methods.values())
    return [
        {"Method": name} | own.cells("Coverage") | own.over(found[0])
        for name, own in zip(methods, found, strict=True)
    ]


def _table_to_time(kind: str, size: int) -> Study:
    rng = np.random.default_rng(0)
    if kind == "mean":
        return documents.judged(rng, 300, 0.8, unlabeled=size)
    if kind == "fixed effects":
        call = documents.WITHIN | {"data": documents.authors(rng, size, size // 20, labeled=1)}
    elif kind == "logistic":
        rows = fixed.normal(10)(rng, size)
        latent = rows @ np.linspace(-0.5, 0.5, 10) + rng.logistic(size=size)
        call = {"outcome": "y", "estimand": ppci.Coefficients([*rows], "logistic")}
        rows["y"], rows["guess"] = latent > 0, latent + 0.3 + rng.normal(size=size) > 0
        call |= {"data": hide(1.0 * rows, rows.index < min(1000, size / 2)), "predictions": "guess"}
    elif kind == "bent":
        call = EFFECT | {"data": cost.bent_table(size)}
    else:
        law = fixed.LAWS["Smooth"]
        law = replace(law, n=size, population=fixed.normal(20 if kind == "linear" else 6))
        call = EFFECT | {"data": law.draw(rng).call["data"]}
        call |= LINEAR | {"loss": "squared"} if kind == "linear" else {}
    return Study(call, np.nan)


def _job(method: Method, kind: str, size: int) -> Callable[[], object]:
    study = _table_to_time(kind, size)
    # A refusal must not pass for a quick answer.
    return lambda: method(study).table


@figure(PAGE, peers=["DoubleML", "econml", "glide-py", "ppi-python", "pyfixest"])
def cost_beside_peers(run: Run) -> Rows:
    races = [
        ("An effect, 1,000 rows", "smooth", 1000, "DoubleML", doubleml),
        ("4,802 rows, 58 bent columns", "bent", 4802, "DoubleML", doubleml),
        ("Linear models, 100,000 rows", "linear", 100_000, "EconML", econml),
        ("A mean, 5,000 rows", "mean", 5000, "GLIDE", glide),
        ("A mean, a million rows", "mean", 1_000_000, "GLIDE", glide),
        ("Logistic, a million rows", "logistic", 1_000_000, "ppi_py", ppi_py),
        ("A million rows, 50,000 levels", "fixed effects", 1_000_000, "pyfixest", pyfixest),
    ]
    rows = []
    for name, kind, size, title, peer in races:
        own, theirs = run.costs(*(partial(_job, who, kind, run.size(size)) for who in (ours, peer)))
        cells = {"ppci_nb": ", ".join(own.cells().values()), "Peer": title}
        rows.append({"Job": name} | cells | {"Theirs": ", ".join(theirs.cells().values())})
    return rows
