"""The influence function with every label, as a function that any rows can be put into.

It comes from an analysis of a table in which the labels are filled in with likely values. The
Riesz representer reads no outcomes, so it is the real one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.design import Analysis
from ppci_nb.core.estimates import Label
from ppci_nb.core.estimation import solve
from ppci_nb.core.means import spread
from ppci_nb.core.scores import Scores, Update
from ppci_nb.data.calls import Call
from ppci_nb.data.records import Response
from ppci_nb.estimands import Coefficients, DiD
from ppci_nb.estimands.coefficients.regression import Regression
from ppci_nb.estimands.did.comparisons import Plan
from ppci_nb.estimands.did.table import CELLS, LongTable
from ppci_nb.learners.features.training import Sample


@dataclass(frozen=True, eq=False)
class Influence:
    """ψ = offset + slopes @ y, for the P leading rows of the table and K responses y."""

    labels: Sequence[Label]
    responses: Sequence[Response]
    parts: Callable[[pd.DataFrame], tuple[Floats, Floats]]
    """The offset, (rows, P), and the slopes, (rows, P, K)."""


def influence_of(call: Call, most: int | None) -> Influence:
    """`call` has every label. Only the first `most` leading rows of its table are kept."""
    if isinstance(call.estimand, Coefficients):
        return _of_coefficients(Regression(call, call.estimand), most)
    # A quantile has been restated as a mean, and a curve goes by its average over the doses.
    return _of_means(make_analysis(call), most)


def influence_of_did(table: LongTable, estimand: DiD, y: Floats, most: int | None) -> Influence:
    """As if there were no covariates. `y` has a likely outcome for every row."""
    plan = Plan.of(table.adoption, estimand, table.weight, np.ones(len(y), dtype=bool))
    share = (table.weight / table.weight.sum()).clip(min=1e-300)
    slopes = plan.row_weights(table.weight)[:, :most] / share[:, None]
    centres = (
        pd.Series(y).groupby(table.call.frame[CELLS[2]].to_numpy()).transform("mean").to_numpy()
    )

    def parts(frame: pd.DataFrame) -> tuple[Floats, Floats]:
        places = table.call.frame.index.get_indexer(frame.index)
        return -slopes[places] * centres[places, None], slopes[places, :, None]

    return Influence(plan.labels(table.outcome)[:most], [Response(table.outcome)], parts)


def _leading(labels: Sequence[Label], most: int | None) -> list[int]:
    return [row for row, label in enumerate(labels) if label.is_leading][:most]


def _of_coefficients(problem: Regression, most: int | None) -> Influence:
    study, (labels, score) = problem.designs[0].study, problem.score_of_any_rows()
    kept = _leading(labels, most)

    def parts(frame: pd.DataFrame) -> tuple[Floats, Floats]:
        rows = study.codec.recoded(frame)
        offset = score(rows, 0.0)[:, kept]
        return offset, (score(rows, 1.0)[:, kept] - offset)[..., None]

    return Influence([labels[row] for row in kept], [study.response], parts)


def _of_means(analysis: Analysis, most: int | None) -> Influence:
    """m(X, γ) + α (y − γ) for each design, through the derivatives of the table."""
    solution = solve(analysis)
    kept = _leading(solution.table.labels, most)
    responses = [analysis.designs[first].study.response for first in analysis.responses]

    def parts(frame: pd.DataFrame) -> tuple[Floats, Floats]:
        rows = analysis.designs[0].study.codec.recoded(frame)
        offset = np.zeros((len(rows), len(kept)))
        slopes, peers = np.zeros((*offset.shape, len(responses))), list[Scores]()
        for own, place in zip(solution.repeats[0].debiased, analysis.places, strict=True):
            design, (nuisances,) = own.design, own.fit.held.nuisances
            sample = Sample.of(rows, design.question.contrast(rows))
            peers.append(scores := Scores(design.question, sample, nuisances, peers))
            riesz = scores.in_own_component(scores.riesz)
            rest = scores.plug_in(Update()) - riesz * scores.regression(Update())[:, None]
            gradients = (solution.jacobian[kept, place] @ own.jacobian).T
            denominator = sample.contrast.denominator
            offset += spread(rest, denominator, sample.group, design.groups) @ gradients
            slopes[..., responses.index(design.study.response)] += (
                spread(riesz, 0.0, sample.group, design.groups) @ gradients
            )
        return offset, slopes

    return Influence([solution.table.labels[row] for row in kept], responses, parts)
