"""One table that has a column for anything that an estimand declares, and calls on it."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from ppci_nb import Metrics, SurrogateIndex, Survival
from ppci_nb.estimands.declaration import Declaration, estimands

BUILT_IN = [cls for cls in estimands() if Declaration.of(cls).is_built_in]
OF_ANY_TABLE = [cls for cls in BUILT_IN if cls is not SurrogateIndex]
"""That one needs two tables of its own kind, and has its own tests of the same options."""
QUICK = {"regression": "linear", "riesz": "linear", "folds": 2, "covariates": ["x", "z"]}
_CLASSES = ["low", "middle", "top"]
_COLUMNS = {
    "arms": "d",
    "arms or dose": "d",
    "dose": "dose",
    "amount": "taken",
    "two values": "offer",
    "anything": "flagged",
    "levels": "system",
}
_BY_KIND = {
    "terms": "d + z",
    "number": 0.5,
    "numbers": 4.0,
    "policy": 1,
    "function": lambda rows, gamma: gamma(rows.assign(dose=rows.dose + 1)) - gamma(rows),
}


def with_its_required_fields(cls):
    def value(flag):
        if flag.holds == "period" or flag.name == "event":
            return flag.name
        return _COLUMNS[flag.holds] if flag.kind.startswith("column") else _BY_KIND[flag.kind]

    return cls(**{flag.keyword or flag.name: value(flag) for flag in cls.flags() if flag.required})


@cache
def _table(size=900):
    rng = np.random.default_rng(0)
    x, z, u, e, e2 = rng.normal(size=(5, size))
    frame = pd.DataFrame({"x": x, "z": z, "g": rng.choice(["a", "b"], size)})
    frame["d"] = 1 * (rng.random(size) < expit(0.3 * x + 0.3 * z))
    frame["dose"] = 0.3 * z + rng.normal(size=size)
    frame["offer"] = rng.integers(2, size=size)
    frame["taken"] = 1 * (2.4 * frame.offer + u > 1.2)
    frame["time"], frame["start"] = rng.integers(1, 3, size), rng.choice([0, 2], size)
    exposure = frame.d + frame.taken + 0.5 * frame.dose + (frame.start == 2) * (frame.time == 2)
    y = 3 + exposure + x + z + e
    return frame.assign(
        y=y,
        y2=0.8 * y + 0.5 * e2,
        minus_y=-y,
        k=pd.cut(y, [-99, 3.3, 5, 99], labels=_CLASSES).astype(object),
        is_low=1.0 * (y <= 3.3),
        size=2 + rng.random(size),
        flagged=1 * (y + rng.normal(size=size) > 4),
        guess=0.5 + y + 0.6 * rng.normal(size=size),
        z_guess=z + 0.4 * rng.normal(size=size),
        site=rng.integers(60, size=size),
        w=rng.uniform(0.5, 2, size),
        is_labeled=rng.random(size) < 0.55,
        system=rng.choice(["one", "two", "three"], size),
        event=rng.random(size) < 0.85,
    )


def hiding(*columns):
    frame = _table().drop(columns="is_labeled")
    return frame.assign(**{name: frame[name].where(_table().is_labeled) for name in columns})


def arguments(estimand, **options):
    data = hiding("y", "y2", "minus_y", "k", "is_low")
    given = {"data": data, "estimand": estimand, "outcome": "y", **QUICK} | options
    return given | {"data": suited_to(estimand, given["data"], given["outcome"])}


def suited_to(estimand, data, outcome="y"):
    """A classifier's metrics need classes, and a time cannot be negative."""
    if isinstance(estimand, Survival):
        return data.assign(y=data.y.clip(lower=0))
    if not isinstance(estimand, Metrics):
        return data
    if outcome == "k":
        return data.assign(flagged=pd.cut(data.guess, [-99, 3.8, 5.5, 99], labels=_CLASSES))
    cuts = {"y": 4, "y2": 3.2, "minus_y": -4}
    return data.assign(
        **{n: (1.0 * (data[n] > cut)).where(data[n].notna()) for n, cut in cuts.items()}
    )
