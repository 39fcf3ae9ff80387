"""How an estimator's imputed score follows the predictive means; and TMLE, which moves them.

With U a row's score given all its columns, and μ the means of the partly observed ones, the imputed
score is ū(μ) = E[U | V]. TMLE moves μ along the slopes H = ∂ū/∂μ,

    link(μ*) = link(μ) + εᵀH,       until       Σ w (U − ū(μ*)) = 0

over the labeled rows. The imputed target then needs no correction. For a regression's outcome, H
is the row's regressors. Whatever the steps leave unsolved is still corrected, as in `controls`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import softmax

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.imputed.imputation import Imputation, Imputed, Predicted
from ppci_nb.core.links import Link
from ppci_nb.core.targeting import newton_steps
from ppci_nb.data.records import Rows

FullScore = Callable[[Iterable[Imputed], Rows, Integers], Floats]
"""(n, Q): the mean of U over some imputations of these rows, which are in these folds."""

# The share of the way to a sure class, or of an amount's error, over which a slope is taken. It is
# wide since imputed amounts jump between labeled values.
_STEP = 0.5


def score_slopes(
    imputation: Imputation, score: FullScore, rows: Rows, fold: Integers, predicted: Predicted
) -> dict[Hashable, Floats]:
    """By column, (n, L, Q): ∂ū/∂μ for an amount, or toward each of its L classes."""

    def at(column: Hashable, moved: Floats) -> Floats:
        return score(imputation.given(rows, {**predicted, column: moved}), rows, fold)

    slopes, as_they_are = {}, score(imputation.given(rows, predicted), rows, fold)
    for variable in imputation.observability.variables:
        name, mean = variable.column, predicted[variable.column]
        if variable.levels:
            toward = [at(name, mean + _STEP * (sure - mean)) for sure in np.eye(mean.shape[1])]
            slopes[name] = (np.stack(toward, axis=1) - as_they_are[:, None]) / _STEP
        else:
            step = _STEP * imputation.spreads[name] or 1.0
            slopes[name] = (at(name, mean + step) - at(name, mean - step))[:, None] / (2 * step)
    return slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetedImputation(Imputation):
    score: FullScore
    links: Mapping[Hashable, Link]
    """For the amounts. Classes move on the scale of their log odds."""
    steps: Floats
    """ε, (Q,)."""

    @classmethod
    def solving(
        cls,
        imputation: Imputation,
        score: FullScore,
        links: Mapping[Hashable, Link],
        labeled: tuple[Rows, Integers],
        weight: Floats,
        true_scores: Floats,
    ) -> TargetedImputation:
        """`labeled` has the rows and their folds, and `true_scores`, (n, Q), their U."""
        start = imputation.predicted(*labeled)
        slopes = score_slopes(imputation, score, *labeled, start)
        copied = {field.name: getattr(imputation, field.name) for field in fields(Imputation)}
        unmoved = cls(**copied, score=score, links=links, steps=np.zeros(true_scores.shape[1]))

        def equations(steps: Floats) -> tuple[Floats, Floats]:
            moved = unmoved._moved(start, slopes, steps)
            left = weight @ (true_scores - score(imputation.given(labeled[0], moved), *labeled))
            falls = [unmoved._fall(name, moved[name], slopes[name], weight) for name in slopes]
            return left, np.sum(falls, axis=0)

        def largest_push(step: Floats) -> float:
            curved = [name for name in slopes if name not in links or not links[name].is_linear]
            return max((float(np.abs(slopes[name] @ step).max()) for name in curved), default=0.0)

        sizes = np.sqrt(weight @ (true_scores - weight @ true_scores) ** 2)
        return replace(unmoved, steps=newton_steps(equations, largest_push, sizes))

    @property
    def cost(self) -> int:
        return super().cost + len(self.steps) * sum(len(fits) + 1 for fits in self.fits.values())

    def predicted(self, rows: Rows, fold: Integers) -> Predicted:
        start = super().predicted(rows, fold)
        return self._moved(start, score_slopes(self, self.score, rows, fold, start), self.steps)

    def _moved(self, start: Predicted, slopes: Predicted, steps: Floats) -> Predicted:
        moved = {}
        for name, mean in start.items():
            push = slopes[name] @ steps
            if name in self.links:
                moved[name] = self.links[name].move(mean, push)
            else:
                moved[name] = softmax(np.log(mean) + push, axis=1)
        return moved

    def _fall(self, name: Hashable, mean: Floats, slopes: Floats, weight: Floats) -> Floats:
        """(Q, Q): this column's part in the derivative of Σ w ū in ε."""
        rate = self.links[name].rate(mean) * np.ones_like(mean) if name in self.links else mean
        if name not in self.links:
            slopes = slopes - np.einsum("nl,nlq->nq", mean, slopes)[:, None]
        root = (np.sqrt(weight[:, None] * rate)[..., None] * slopes).reshape(-1, slopes.shape[-1])
        return root.T @ root
