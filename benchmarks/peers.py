"""Other packages, set up as a careful user would. Each is imported only when it is run.

All use five folds. DoubleML, EconML and ppi_py share the LightGBM settings below: shallow trees,
and a propensity model that is held back further, since LightGBM's defaults overfit it badly at
this size. A peer that cannot use unlabeled rows is given the labeled ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.simulation import Design, Sample

FOLDS = 5
Interval = tuple[float, float, float]
"""The estimate, and the ends of its 95% interval."""


@dataclass(frozen=True)
class Peer:
    fit: Callable[[Sample, int], Interval]
    applies: Callable[[Design], bool]
    """Whether it estimates the design's target."""


def boosted_regressor(seed: int, rows: int, binary: bool = False) -> Any:
    from lightgbm import LGBMRegressor

    if binary:
        return boosted_classifier(seed, rows)
    return LGBMRegressor(
        n_estimators=150,
        learning_rate=0.06,
        num_leaves=8,
        min_child_samples=10 if rows >= 500 else 5,
        **_common(seed),
    )


def boosted_classifier(seed: int, rows: int) -> Any:
    from lightgbm import LGBMClassifier

    return LGBMClassifier(
        n_estimators=100,
        learning_rate=0.05,
        num_leaves=4,
        min_child_samples=30 if rows >= 500 else 20,
        reg_lambda=5,
        **_common(seed),
    )


def _common(seed: int) -> dict[str, Any]:
    return {"max_bin": 63, "n_jobs": 1, "random_state": seed, "verbose": -1}


def _covariates(frame: pd.DataFrame) -> np.ndarray:
    covariates = frame.drop(columns=["y", "d"], errors="ignore")
    return pd.get_dummies(covariates, drop_first=True).to_numpy(float)


def _arrays(sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return _covariates(sample.data), sample.data["d"].to_numpy(), sample.data["y"].to_numpy()


def _is_binary(y: np.ndarray) -> bool:
    return bool(np.isin(y, (0, 1)).all())


def fit_doubleml(sample: Sample, seed: int, outcome: Any = None, chance: Any = None) -> Interval:
    """The interactive model; the selection model for missing outcomes; PLR for a dose."""
    import doubleml as dml

    z, d, y = _arrays(sample)
    seen = ~np.isnan(y)
    rows = int(seen.sum())
    outcome = outcome or boosted_regressor(seed, rows, _is_binary(y))
    chance = chance or boosted_classifier(seed, rows)
    np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    if not seen.all():
        data = dml.DoubleMLSSMData.from_arrays(z, np.nan_to_num(y), d, s=seen.astype(int))
        # Here normalize_ipw=True gives about half the oracle's standard error, so it stays off.
        model = dml.DoubleMLSSM(data, outcome, chance, chance, FOLDS)
    elif sample.estimand == "ame":
        dose = boosted_regressor(seed, rows).set_params(n_estimators=100, num_leaves=4)
        model = dml.DoubleMLPLR(dml.DoubleMLData.from_arrays(z, y, d), outcome, dose, n_folds=FOLDS)
    else:
        # LightGBM takes gaps as they are.
        data = dml.DoubleMLData.from_arrays(z, y, d, force_all_x_finite="allow-nan")
        model = dml.DoubleMLIRM(data, outcome, chance, FOLDS, normalize_ipw=True)
    low, high = model.fit().confint().iloc[0]
    return model.coef[0], low, high


def fit_econml(sample: Sample, seed: int, outcome: Any = None, chance: Any = None) -> Interval:
    """The doubly robust learner with a constant final stage; LinearDML for a dose."""
    from econml.dml import LinearDML
    from econml.dr import LinearDRLearner

    z, d, y = _arrays(sample)
    binary = _is_binary(y)
    outcome = outcome or boosted_regressor(seed, len(y), binary)
    if sample.estimand == "ame":
        dose = boosted_regressor(seed, len(y)).set_params(n_estimators=100, num_leaves=4)
        model = LinearDML(model_y=outcome, model_t=dose, cv=FOLDS, random_state=seed)
    else:
        model = LinearDRLearner(
            model_regression=outcome,
            model_propensity=chance or boosted_classifier(seed, len(y)),
            discrete_outcome=binary,
            min_propensity=0.01,
            cv=FOLDS,
            random_state=seed,
        )
    model.fit(y, d, W=z)
    estimate, low, high = (np.ravel(x)[0] for x in (model.ate(), *model.ate_interval()))
    return estimate, low, high


def fit_genriesz(
    sample: Sample, seed: int, degree: int = 2, generator: Any = None, penalty: float = 1e-2
) -> Interval:
    """The augmented estimator, on polynomials of standardised columns; squared loss by default."""
    import genriesz as grr

    z, d, y = _arrays(sample)
    x = np.column_stack([d, (z - z.mean(axis=0)) / z.std(axis=0)])
    # A quadratic only where the smaller arm has some rows to spare for each of its terms.
    rows = len(y) if sample.estimand == "ame" else min(d.sum(), (1 - d).sum())
    terms = (z.shape[1] + 1) * (z.shape[1] + 2) / 2
    basis = grr.PolynomialBasis(degree=degree if rows > 5 * terms else 1)
    if sample.estimand == "ate":
        basis = grr.TreatmentInteractionBasis(base_basis=basis)
    fit = (grr.grr_ate if sample.estimand == "ate" else grr.grr_ame)(
        X=x,
        Y=y,
        basis=basis,
        generator=generator or grr.SquaredGenerator(),
        riesz_lam=penalty,
        folds=FOLDS,
        random_state=seed,
        estimators=("arw",),
    ).estimates["arw"]
    return fit.estimate, fit.ci_low, fit.ci_high


def fit_ppi_py(sample: Sample, seed: int) -> Interval:
    """PPI++ on cross-fitted predictions; under shift, with weights from a logistic regression."""
    from ppi_py import ppi_mean_ci
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import KFold

    y = sample.data["y"].to_numpy()
    both = _covariates(pd.concat([sample.data, sample.unlabeled]))
    z, pool = both[: len(y)], both[len(y) :]
    held_out, pool_prediction = np.empty(len(y)), np.zeros(len(pool))
    for train, test in KFold(FOLDS, shuffle=True, random_state=seed).split(z):
        model = boosted_regressor(seed, len(y)).fit(z[train], y[train])
        held_out[test] = model.predict(z[test])
        pool_prediction += model.predict(pool) / FOLDS
    weights = None
    if sample.target == "unlabeled":
        membership = LogisticRegression().fit(both, np.arange(len(both)) >= len(y))
        weights = np.exp(membership.decision_function(z))
        weights /= weights.mean()
    low, high = np.ravel(ppi_mean_ci(y, held_out, pool_prediction, alpha=0.05, w=weights))
    return (low + high) / 2, low, high


def _labeled_rows_suffice(design: Design) -> bool:
    return design.estimand != "mean" and not design.shift and not design.labeling


def _partialling_out_suffices(design: Design) -> bool:
    """The partially linear coefficient is the AME when the dose is normal with constant spread."""
    return _labeled_rows_suffice(design) and not design.dose_sd


PEERS = {
    "doubleml": Peer(
        fit_doubleml, lambda design: _partialling_out_suffices(design) or bool(design.labeling)
    ),
    "econml": Peer(fit_econml, _partialling_out_suffices),
    "genriesz": Peer(fit_genriesz, _labeled_rows_suffice),
    "ppi_py": Peer(fit_ppi_py, lambda design: design.estimand == "mean"),
}
