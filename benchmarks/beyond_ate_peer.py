"""DoubleML on the tables of `beyond_ate_cases`, with shallow LightGBM for every nuisance."""

import warnings
from collections.abc import Callable

import doubleml as dml
import numpy as np
import pandas as pd
from doubleml.data import DoubleMLDIDData, DoubleMLPanelData
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks.beyond_ate_cases import X

_SHALLOW = {"n_estimators": 100, "max_depth": 3, "learning_rate": 0.08, "verbose": -1, "n_jobs": 1}
warnings.filterwarnings("ignore", module="doubleml|sklearn")
warnings.filterwarnings("ignore", "DoubleMLDID.* is deprecated")


def _learners() -> tuple[LGBMRegressor, LGBMClassifier]:
    return LGBMRegressor(**_SHALLOW), LGBMClassifier(**_SHALLOW)


def late(rows: pd.DataFrame) -> float:
    data = dml.DoubleMLData(rows, "y", "d", X, z_cols="offer")
    return dml.DoubleMLIIVM(data, *_learners(), LGBMClassifier(**_SHALLOW)).fit().coef[0]


def did(rows: pd.DataFrame) -> float:
    units = rows.assign(y=rows.y.diff(), d=1 * (rows.start > 0))[rows.time == 2]
    return dml.DoubleMLDID(DoubleMLDIDData(units, "y", "d", X), *_learners()).fit().coef[0]


def did_sections(rows: pd.DataFrame) -> float:
    rows = rows.assign(d=1 * (rows.start > 0), after=rows.time - 1)
    data = DoubleMLDIDData(rows, "y", "d", X, t_col="after")
    return dml.DoubleMLDIDCS(data, *_learners()).fit().coef[0]


def did_staggered(rows: pd.DataFrame) -> float:
    rows = rows.assign(start=rows.start.where(rows.start > 0, np.inf), time=1.0 * rows.time)
    data = DoubleMLPanelData(rows, "y", "start", "time", "unit", X)
    fit = dml.did.DoubleMLDIDMulti(data, *_learners()).fit()
    return fit.aggregate("group").overall_aggregated_framework.thetas[0]


def _effect(rows: pd.DataFrame) -> dml.DoubleMLIRM:
    return dml.DoubleMLIRM(dml.DoubleMLData(rows, "y", "d", X), *_learners()).fit()


def projection(rows: pd.DataFrame) -> float:
    return float(np.ravel(_effect(rows).cate(rows[["x1", "x2"]].assign(one=1.0)).summary.coef)[0])


def rule(rows: pd.DataFrame) -> Callable[[pd.DataFrame], pd.Series]:
    tree = _effect(rows).policy_tree(rows[X], depth=2)
    return lambda others: tree.predict(others[X])["pred_treatment"]


PEERS = {own.__name__: own for own in (late, did, did_sections, did_staggered, projection, rule)}
