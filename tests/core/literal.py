"""The estimators as printed, one row at a time. Nothing here uses the package.

A row is a dict with the covariates x1 and x2, its fold and, where they are seen, d and y.
"""

import cmath
from statistics import fmean, pvariance

import numpy as np

EDGE = 1e-6  # A prediction beyond the bounds is first brought this far inside them.


def ate(row, f):
    return f({**row, "d": 1}) - f({**row, "d": 0})


def ape(row, f):
    policy, baseline = (0.9 if row["x1"] > 0 else 0.2), 0.5
    chances = {1: policy - baseline, 0: (1 - policy) - (1 - baseline)}
    return sum(chance * f({**row, "d": d}) for d, chance in chances.items())


def ame(row, f):
    """The complex-step derivative, which is exact to rounding."""
    return np.imag(f({**row, "d": row["d"] + 1e-30j})) / 1e-30


def shift(row, f):
    return f({**row, "d": row["d"] + 0.3}) - f(row)


def mean(row, f):
    return f(row)


def features(row):
    line = [1.0, row["x1"], row["x2"]]
    return np.array(line + ([row["d"] * value for value in line] if "d" in row else []))


def fit_regression(rows):
    beta = np.linalg.lstsq([features(r) for r in rows], [r["y"] for r in rows], rcond=None)[0]
    return lambda row: features(row) @ beta


def fit_representer(weighted_rows, functional):
    """Minimise the weighted mean of α², less twice functional(α)."""
    gram = sum(w * np.outer(features(r), features(r)) for w, r in weighted_rows)
    beta = np.linalg.solve(gram / sum(w for w, _ in weighted_rows), functional(features))
    return lambda row: features(row) @ beta


def average(values):
    values = list(values)
    return sum(values) / len(values)


def moved(gamma, alpha, epsilon, bounds):
    def linear(row):
        return gamma(row) + epsilon * alpha(row)

    def logistic(row):
        low, high = bounds
        share = (gamma(row) - low) / (high - low)
        if not EDGE < share.real < 1 - EDGE:
            share = EDGE if share.real < 0.5 else 1 - EDGE
        logit = cmath.log(share / (1 - share)) + epsilon * alpha(row)
        value = low + (high - low) / (1 + cmath.exp(-logit))
        return value if value.imag else value.real

    return linear if bounds is None else logistic


def root(decreasing):
    low, high = -2.0, 2.0
    assert decreasing(low) > 0 > decreasing(high)
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (middle, high) if decreasing(middle) > 0 else (low, middle)
    return low


def _outside(rows, fold, folds):
    return [row for row in rows if row["fold"] != fold or folds == 1]


def _inside(rows, fold):
    return [row for row in rows if row["fold"] == fold]


def _solving_the_score(labeled, weight, gamma, alpha, bounds, m):
    """The ATE has a step for each arm, along that arm's part of the representer."""
    for arms in [(0,), (1,)] if m is ate else [None]:

        def inside(row, arms=arms):
            return arms is None or row["d"] in arms

        def updated(epsilon, gamma=gamma, inside=inside):
            return [
                lambda row, g=g, a=a: moved(g, a, epsilon, bounds)(row) if inside(row) else g(row)
                for g, a in zip(gamma, alpha, strict=True)
            ]

        def score(epsilon, updated=updated, inside=inside):
            star = updated(epsilon)
            return fmean(weight(r) * (r["y"] - star[r["fold"]](r)) for r in labeled if inside(r))

        gamma = updated(root(score))
    return gamma


def two_samples(labeled, unlabeled, m, kappa, method, folds, bounds=None):
    """The estimate and its standard error."""

    def target_mean(left, right, value):
        beyond = (1 - kappa) * average(map(value, right)) if kappa < 1 else 0.0
        return kappa * average(map(value, left)) + beyond

    gamma, alpha = [], []
    for k in range(folds):
        own, other = _outside(labeled, k, folds), _outside(unlabeled, k, folds)
        gamma.append(fit_regression(own))
        alpha.append(
            fit_representer(
                [(1.0, row) for row in own],
                lambda f, own=own, other=other: target_mean(own, other, lambda r: m(r, f)),
            )
        )

    def weight(row):
        return alpha[row["fold"]](row)

    if method == "tmle":
        gamma = _solving_the_score(labeled, weight, gamma, alpha, bounds, m)
    if method == "tmle-target-law":
        for k in range(folds):
            own, other = _inside(labeled, k), _inside(unlabeled, k)
            above = fmean(weight(row) * (row["y"] - gamma[k](row)) for row in own)
            below = target_mean(own, other, lambda r: weight(r) ** 2)
            gamma[k] = moved(gamma[k], alpha[k], above / below, None)

    def effect(row):
        return m(row, gamma[row["fold"]])

    phi = [weight(r) * (r["y"] - gamma[r["fold"]](r)) + kappa * effect(r) for r in labeled]
    tilde = [(1 - kappa) * effect(row) for row in unlabeled] or [0.0]
    theta = fmean(phi) + fmean(tilde) if method == "ee" else target_mean(labeled, unlabeled, effect)
    return theta, (pvariance(phi) / len(phi) + pvariance(tilde) / len(tilde)) ** 0.5


def one_sample(rows, m, fit_chance, method, folds, bounds=None, treatment_everywhere=True):
    """`fit_chance(training rows, fold)` gives π. Without it, α/π is fitted as one function."""
    gamma, alpha, chance = [], [], []
    share = fmean("y" in row for row in rows)
    for k in range(folds):
        training = _outside(rows, k, folds)
        seen = [row for row in training if "y" in row]
        unseen = [row for row in training if "y" not in row]
        gamma.append(fit_regression(seen))
        chance.append(fit_chance(training, k) if fit_chance else lambda row: share)
        if fit_chance is None:
            law = [(1.0, row) for row in seen]
            target = [(share / len(seen), row) for row in seen]
            target += [((1 - share) / len(unseen), row) for row in unseen]
        elif treatment_everywhere:
            law = target = [(1.0, row) for row in training]
        else:
            law = target = [(1 / chance[k](row), row) for row in seen]
        alpha.append(
            fit_representer(
                law, lambda f, t=target: sum(w * m(r, f) for w, r in t) / sum(w for w, _ in t)
            )
        )

    def weight(row):
        return alpha[row["fold"]](row) / chance[row["fold"]](row)

    def correction(row):
        return weight(row) * (row["y"] - gamma[row["fold"]](row)) if "y" in row else 0.0

    if method == "tmle":
        gamma = _solving_the_score([r for r in rows if "y" in r], weight, gamma, alpha, bounds, m)
    if method == "tmle-target-law":
        for k in range(folds):
            above = fmean(correction(row) for row in _inside(rows, k))
            below = fmean(alpha[k](row) ** 2 for row in _inside(rows, k))
            gamma[k] = moved(gamma[k], alpha[k], above / below, None)

    effects = [m(row, gamma[row["fold"]]) for row in rows]
    phi = [correction(row) + effect for row, effect in zip(rows, effects, strict=True)]
    return fmean(phi if method == "ee" else effects), (pvariance(phi) / len(rows)) ** 0.5
