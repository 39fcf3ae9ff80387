"""The representer alone, as an estimator in scikit-learn's style."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ppci_nb.analysis import prepare
from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.folds import draw_split
from ppci_nb.core.nuisances import filled, medians
from ppci_nb.data import clean_head, read_table
from ppci_nb.data.records import Rows
from ppci_nb.data.unseen import as_warning
from ppci_nb.errors import InputError, PPCIWarning
from ppci_nb.estimands import Estimand, Mean
from ppci_nb.learners.contrast import Contrast
from ppci_nb.learners.features.training import Fitted, InnerFold, Sample, Training
from ppci_nb.learners.riesz import Riesz
from ppci_nb.parallel import single_threaded_blas

_NO_OUTCOME = "(no outcome)"
_OPTIONS = ("target", "covariates", "weights", "cluster", "seed")
_SCORING_FOLDS = 3


class RieszRegression(BaseEstimator):
    """Balancing weights or a density ratio, with no outcome.

    With the default estimand, `Mean()`, and `target="unlabeled"`, the weights are the density of
    the unlabeled rows over that of `X`. With `ATE("d")` they are positive for the treated and
    negative for the controls, so that the mean of weight × outcome estimates the effect.

    `dictionary`, `loss`, `penalty`, `q` and `telescope` are those of `ppci.Riesz`, and the other
    settings those of `ppci.estimate`. Fitting sets `weights_` for the rows of `X`, `kappa_`,
    `description_` and `warnings_`. Nothing is cross-fitted.
    """

    # With metadata routing, a search hands the one table to `fit`; `score` holds parts of it out.
    __metadata_request__fit: ClassVar = {"unlabeled": True}
    __metadata_request__score: ClassVar = {"unlabeled": False}

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        dictionary: Any = "auto",
        loss: Any = "auto",
        penalty: float | None = None,
        q: float = 2,
        telescope: int = 1,
        target: str | float = "pooled",
        covariates: Sequence[Hashable] | None = None,
        weights: Hashable | None = None,
        cluster: Hashable | None = None,
        seed: int = 0,
    ) -> None:
        self.estimand = estimand
        self.dictionary = dictionary
        self.loss = loss
        self.penalty = penalty
        self.q = q
        self.telescope = telescope
        self.target = target
        self.covariates = covariates
        self.weights = weights
        self.cluster = cluster
        self.seed = seed

    def fit(self, X: Any, y: None = None, *, unlabeled: Any = None) -> RieszRegression:
        """Find the weights on the rows of `X` that balance the target."""
        _refuse_outcome(y)
        with single_threaded_blas():
            design = self._design(read_table(X), unlabeled)
            study = design.study
            self.kappa_, self._question, self._layout = design.kappa, design.question, study.layout
            self._columns = list(study.labeled.frame.columns)
            training = _training(design)
            self._fill = medians(training)
            training = training.map(lambda sample: filled(sample, self._fill))
            self._representer = design.riesz.fit(training, None, design.seed)
            self._riesz, self._training, self._seed = design.riesz, training, design.seed
            target = training.pooled(training.shares).labeled
            self._share = float(target.weight @ target.contrast.denominator)
            self.weights_ = self._weights(filled(design.labeled, self._fill).contrast)
        self.description_ = self._representer.description
        self.warnings_ = [*study.warnings, *design.question.warnings, *self._representer.warnings]
        # With no standard error to weigh them against, all unseen levels beyond sampling noise are
        # reported.
        self.warnings_ += map(as_warning, study.unseen_levels)
        for warning in self.warnings_:
            warnings.warn(PPCIWarning(warning), stacklevel=2)
        return self

    def predict(self, X: Any) -> Floats:
        """The weight of each row, which needs its treatment if the estimand has one."""
        return self._weights(self._contrast(read_table(X)))

    def score(self, X: Any, y: None = None, *, unlabeled: Any = None) -> float:
        """2 L(α) − mean α² on new rows: minus the weights' squared error, up to a constant.

        If the target includes unlabeled rows and no new ones are given, as in a search, parts of
        those given to `fit` are held out in turn, and the weights are refitted without them.
        """
        _refuse_outcome(y)
        check_is_fitted(self, "weights_")
        frame = read_table(X)
        contrast = self._contrast(frame, new_levels=True)
        self._refuse_unknown_treatment(contrast)

        def score_of(representer: Fitted, unlabeled_mean: float) -> float:
            labeled_mean = self._mean(frame, contrast(representer)) if self.kappa_ > 0 else 0.0
            reward = self.kappa_ * labeled_mean + (1 - self.kappa_) * unlabeled_mean
            squares = self._mean(frame, representer(contrast.points) ** 2)
            return (2 * reward - squares) / self._share**2

        if self.kappa_ == 1:
            return score_of(self._representer, 0.0)
        if unlabeled is not None:
            rows = read_table(unlabeled)
            values = self._contrast(rows, new_levels=True)(self._representer)
            return score_of(self._representer, self._mean(rows, values))
        # Scored on the rows that they were fitted to, the most flexible weights would win.
        scores, sizes = [], []
        with single_threaded_blas():
            for training, held in _without_some_unlabeled(self._training, self._seed):
                refit = self._riesz.fit(training, None, self._seed)
                scores.append(
                    score_of(refit, np.average(held.contrast(refit), weights=held.weight))
                )
                sizes.append(held.weight.sum())
        return float(np.average(scores, weights=sizes))

    def _design(self, frame: pd.DataFrame, unlabeled: Any) -> Design:
        # The loader wants an outcome. This one is never read.
        frame = frame.assign(**{_NO_OUTCOME: np.cos(np.arange(len(frame)) * 1e3)})
        return prepare(
            frame,
            estimand=Mean() if self.estimand is None else self.estimand,
            unlabeled=unlabeled,
            outcome=_NO_OUTCOME,
            riesz=Riesz(self.dictionary, self.loss, self.penalty, self.q, self.telescope),
            regression="linear",
            folds=1,
            **{name: getattr(self, name) for name in _OPTIONS},
        ).designs[0]

    def _contrast(self, frame: pd.DataFrame, new_levels: bool = False) -> Contrast:
        check_is_fitted(self, "weights_")
        treatment = self._layout.treatment
        for name in self._columns:
            if name not in frame.columns and (treatment is None or name != treatment.name):
                raise InputError(
                    f"These rows lack the column {name!r}, which the fit used.",
                    code="unknown-column",
                    column=name,
                )
        frame, size = frame[[name for name in self._columns if name in frame.columns]], len(frame)
        layout = self._layout
        if new_levels:  # A rare level can be absent from a search's training folds.
            layout = replace(layout, open_ended=frozenset(self._columns))
        nothing = np.zeros(size, np.int64)
        rows = Rows(
            clean_head(frame, size),
            layout.encode(frame),
            np.full(size, np.nan),
            np.ones(size),
            np.arange(size),
            nothing,
            np.empty((size, 0)),
        )
        return filled(Sample.of(rows, self._question.contrast(rows)), self._fill).contrast

    def _weights(self, contrast: Contrast) -> Floats:
        self._refuse_unknown_treatment(contrast)
        return self._representer(contrast.points) / self._share

    def _refuse_unknown_treatment(self, contrast: Contrast) -> None:
        if self._layout.treatment is not None and np.isnan(contrast.points.d).any():
            raise InputError(
                f"A weight depends on the treatment, and {self._layout.treatment.name!r} is "
                "missing from some of these rows. Add it.",
                code="missing-values",
                option="treatment",
                column=self._layout.treatment.name,
            )

    def _mean(self, frame: pd.DataFrame, values: Floats) -> float:
        weighted = self.weights is not None and self.weights in frame.columns
        return float(np.average(values, weights=frame[self.weights] if weighted else None))


def _training(design: Design) -> Training:
    """All the rows, in inner folds for tuning."""
    study = design.study
    split = draw_split(study, 1, np.random.default_rng(design.seed))
    dealt = [(design.labeled, split.labeled)]
    if design.unlabeled is not None and study.unlabeled is not None:
        dealt.append((design.unlabeled, split.unlabeled(study.unlabeled.sample)))
    inner_folds = (
        InnerFold(*(rows.take(of == k) for rows, of in dealt)) for k in range(split.inner_folds)
    )
    return Training(tuple(inner_folds), study.layout, design.kappa)


def _without_some_unlabeled(training: Training, seed: int) -> Iterator[tuple[Training, Sample]]:
    """For each part of the unlabeled rows, in whole clusters: the other rows, and that part."""
    samples = training.unlabeled_samples
    rows = Sample.concatenate(samples)
    units = np.arange(len(rows)) if rows.cluster is None else pd.factorize(rows.cluster)[0]
    part = np.random.default_rng(seed).permutation(units.max() + 1)[units] % _SCORING_FOLDS
    if len(filled_parts := np.unique(part[rows.weight > 0])) < 2:
        raise InputError(
            "Too few unlabeled rows or clusters to hold out. Give score unlabeled=.",
            code="too-few-rows",
            option="unlabeled",
        )
    by_fold = np.split(part, np.cumsum([len(sample) for sample in samples])[:-1])
    for held in filled_parts:
        kept = (
            InnerFold(fold.labeled, sample.take(parts != held))
            for fold, sample, parts in zip(training.inner_folds, samples, by_fold, strict=True)
        )
        yield replace(training, inner_folds=tuple(kept)), rows.take(part == held)


def _refuse_outcome(y: Any) -> None:
    if y is not None:
        raise InputError(
            "RieszRegression takes no outcome. Give a second table by name: "
            "fit(X, unlabeled=table).",
            code="bad-option",
        )
