"""One simulated study, in every situation that the package handles."""

import math

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from ppci_nb.datasets.example import Example
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.ranges import is_number, require_whole

_COVARIATES = ["x1", "x2", "x3", "x4"]
_QUESTIONS = {
    "ate": "the average effect of the treatment d on y",
    "ame": "the average slope of y in the dose d",
    "ape": "the effect on y of setting d by the column `policy`, against treating nobody",
    "mean": "the mean of y",
}
_CLUSTER_SHARE = 0.3
"""Of the variance of the noise, in the treatment and in the outcome."""

_MAX_ROWS = 100_000_000


def simulate(
    estimand: str = "ate",
    *,
    n: int = 1000,
    m: int = 5000,
    shift: float = 0.0,
    missing: bool = False,
    binary: bool = False,
    predictions: bool = False,
    clusters: int | None = None,
    seed: int = 0,
) -> Example:
    """A confounded study with four normal covariates and an effect that varies with them.

    Args:
        estimand: "ate"; "ame", with a continuous dose; "ape", with the policy in the column
            `policy`; or "mean", with no treatment.
        n: Rows with an outcome.
        m: Rows without one. With 0 there is no unlabeled table.
        shift: How far x1 and x2 move in the unlabeled table, in standard deviations. The target,
            and so the truth, is then the unlabeled population.
        missing: One table of n + m rows, of which about n have an outcome, more often where x1 is
            high.
        binary: An outcome of 0 or 1.
        predictions: Add `y_hat` to every row: a model's informative but biased guess at y.
        clusters: Spread the rows over this many clusters, in the column `cluster`. Treatments
            and outcomes are correlated within each.
        seed: The same seed gives the same tables.
    """
    _check(estimand, n, m, shift, missing, clusters, seed)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((len(_COVARIATES), n + m))
    x[:2, n:] += shift
    cluster = rng.integers(clusters, size=n + m) if clusters else None
    d = _treatment(estimand, x, _noise(rng, n + m, cluster))
    mean, noise = _regression(d, x, binary), _noise(rng, n + m, cluster)
    y = (ndtr(noise) < mean).astype(float) if binary else mean + noise
    seen = rng.random(n + m) < _labeling(x, n / (n + m))

    rows = pd.DataFrame(x.T, columns=_COVARIATES)
    options = {"target": "unlabeled"} if shift else {}
    if estimand != "mean":
        rows["d"] = d
    if estimand == "ape":
        rows["policy"] = _policy(x)
    if cluster is not None:
        rows["cluster"], options["cluster"] = cluster, "cluster"
    if predictions:
        guess = 0.7 * y + 0.4 + 0.3 * rng.standard_normal(n + m)
        rows["y_hat"], options["predictions"] = expit(4 * guess - 3) if binary else guess, "y_hat"

    unlabeled = None
    if missing:
        data = rows.assign(y=np.where(seen, y, np.nan))
    else:
        data = rows[:n].assign(y=y[:n])
        hidden = ["d"] if estimand in ("ate", "ape") and not predictions else []
        unlabeled = rows[n:].drop(columns=hidden).reset_index(drop=True) if m else None
    truth = _truth(estimand, shift, binary)
    where = ", in the unlabeled population," if shift else ""
    return Example(
        data=data,
        unlabeled=unlabeled,
        outcome="y",
        treatment=None if estimand == "mean" else "d",
        covariates=list(_COVARIATES),
        description=f"Simulated data, in which {_QUESTIONS[estimand]}{where} is {truth:.3f}.",
        estimand=estimand,
        options=options,
        truth=truth,
    )


def _noise(rng: np.random.Generator, size: int, cluster: np.ndarray | None) -> np.ndarray:
    """Standard normal with or without clusters, so that they leave the truth unchanged."""
    of_rows = rng.standard_normal(size)
    if cluster is None:
        return of_rows
    shared = rng.standard_normal(cluster.max() + 1)[cluster]
    return math.sqrt(1 - _CLUSTER_SHARE) * of_rows + math.sqrt(_CLUSTER_SHARE) * shared


def _treatment(estimand: str, x: np.ndarray, noise: np.ndarray) -> np.ndarray:
    leaning = 0.6 * x[0] + 0.4 * x[2]
    if estimand == "ame":
        return leaning + noise
    if estimand == "mean":
        return np.ones(len(noise))
    return (ndtr(noise) < 0.1 + 0.8 * expit(1.5 * leaning)).astype(int)


def _regression(d: np.ndarray | float, x: np.ndarray, binary: bool) -> np.ndarray:
    index = x[0] + 0.5 * x[1] ** 2 + np.sin(x[2]) + d * (1 + 1.5 * x[0] + x[1])
    return expit(index - 1) if binary else index


def _policy(x: np.ndarray) -> np.ndarray:
    return (x[0] > 0).astype(int)


def _labeling(x: np.ndarray, share: float) -> np.ndarray:
    """Averages to `share`, and stays inside (0, 1)."""
    return share + 0.6 * min(share, 1 - share) * np.tanh(x[0])


def _truth(estimand: str, shift: float, binary: bool) -> float:
    """By quasi-Monte Carlo integration, to about four decimals."""
    from scipy.stats import qmc

    cube = qmc.Sobol(4, scramble=False).random_base2(17)
    *covariates, noise = ndtri(cube + 0.5 / len(cube)).T
    x = np.array(covariates)
    x[:2] += shift
    d = _treatment(estimand, x, noise)
    if estimand == "mean":
        return float(_regression(d, x, binary).mean())
    if estimand == "ame":
        step = 1e-5
        rise = _regression(d + step, x, binary) - _regression(d - step, x, binary)
        return float(rise.mean() / (2 * step))
    treated = _policy(x) if estimand == "ape" else 1.0
    return float(np.mean(_regression(treated, x, binary) - _regression(0.0, x, binary)))


def _check(
    estimand: str, n: int, m: int, shift: float, missing: bool, clusters: int | None, seed: int
) -> None:
    if not isinstance(estimand, str) or estimand not in _QUESTIONS:
        raise InputError(
            f"estimand cannot be {estimand!r}.{did_you_mean(estimand, _QUESTIONS)} "
            f"It takes one of the names {', '.join(_QUESTIONS)}.",
            code="bad-option",
            option="estimand",
        )
    require_whole("n", n, 1, _MAX_ROWS)
    require_whole("m", m, 0, _MAX_ROWS)
    require_whole("seed", seed, 0, 2**128)
    if clusters is not None:
        require_whole("clusters", clusters, 2, n + m)
    if not is_number(shift):
        raise InputError(
            f"shift must be a finite number, such as 0.4, not {shift!r}.",
            code="bad-option",
            option="shift",
        )
    if missing and not m:
        raise InputError(
            "missing=True needs rows without an outcome. Set m above 0.",
            code="conflicting-options",
            option="missing",
        )
    if shift and (missing or not m):
        raise InputError(
            "shift moves the unlabeled table, so it needs m > 0 and missing=False.",
            code="conflicting-options",
            option="shift",
        )
