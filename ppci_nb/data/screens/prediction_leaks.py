"""A model's prediction of the outcome that the default takes for a covariate.

One made after the treatment carries the effect, and adjusting for it takes the effect away. One
that does not move with the treatment is harmless. A confounder moves with it too, so the column is
kept, and must show more: a telling name, or that it leaves the treatment next to nothing.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.kinds import Date
from ppci_nb.data.layout import Feature, Layout
from ppci_nb.data.records import Rows
from ppci_nb.errors import Message
from ppci_nb.io.origin import show

_MAX_ROWS, _MAX_COLUMNS, _MAX_SUSPECTS = 4000, 40, 5
_MIN_ROWS = 30
_OUTPUT = re.compile(
    r"\b(pred\w*|y ?hat|hat|y ?pred|proba?s?|probability|logits?|gpt\w*|llm|claude|gemini|llama"
    r"|bert|judge\w*|model|ml|ai|xgb\w*|forecast\w*|imputed|proxy|surrogate|autorater|classifier)\b"
    r"|^(scores?|output|rating|confidence)\W*\d*$"
)
EARLIER = re.compile(r"\b(pre|prior|previous|base|baseline|before|lag\w*|propensity|treat\w*)\b")


def find_predictions(
    labeled: Rows, unlabeled: Rows, layout: Layout, outcome: Hashable, named: Collection[Hashable]
) -> Iterator[Message]:
    """A warning for each such column."""
    if layout.treatment is None or len(labeled) < _MIN_ROWS:
        return
    rows = np.linspace(0, len(labeled) - 1, min(len(labeled), _MAX_ROWS)).astype(np.int64)
    y, z = labeled.y[rows], np.nan_to_num(labeled.points.z[rows])
    tracks = _correlations(z, y)
    is_output = {
        place: is_named_like_an_output(layout.features[place].column)
        for place in _single_features(layout, named)
        if tracks[place] > 0.15
    }
    suspects = [place for place in is_output if is_output[place] or tracks[place] > 0.5]
    suspects = sorted(suspects, key=lambda place: -tracks[place])[:_MAX_SUSPECTS]
    if not suspects:
        return
    # Two predictions would each explain the other away.
    strongest = np.argsort(-tracks)[: min(_MAX_COLUMNS, len(rows) // 10)].tolist()
    others = [j for j in strongest if not (is_output.get(j) or _is_like_another(z, j, suspects))]
    pool = np.flatnonzero(~np.isnan(unlabeled.points.d))[:_MAX_ROWS]
    d = np.concatenate([labeled.points.d[rows], unlabeled.points.d[pool]])
    z = np.vstack([z, np.nan_to_num(unlabeled.points.z[pool])])
    treatments = [1.0 * (d == arm) for arm in range(1, layout.arms)] or [d]
    for place in suspects:
        feature, rest = layout.features[place], z[:, [j for j in others if j != place]]
        for treated in treatments:
            column = z[:, place]
            if not (is_output[place] or _is_plausible(feature, column, y, treated, rest)):
                continue
            if move := _effect_taken(y, treated, column, rest, is_output[place]):
                name = show(feature.column)
                yield (
                    Message(
                        f"{name} looks like a prediction of {show(outcome)}: it moves with "
                        f"{show(layout.treatment.name)} and tracks the outcome. Adjusting for it "
                        f"moves the estimate by about {move:.1f} standard errors. If it was made "
                        f"after the treatment, pass predictions={name}; if before, list the "
                        "covariates with it.",
                        "prediction-as-covariate",
                        option="covariates",
                        column=feature.column,
                    )
                )
                break


def _effect_taken(
    y: Floats, treated: Floats, column: Floats, others: Floats, is_output: bool
) -> float:
    """In standard errors, if the column takes it as a prediction would. Labeled rows come first."""
    moved, moved_se, _ = _slope(column, treated, others)
    if abs(moved) < 3.3 * moved_se:
        return 0.0
    treated, column, others = treated[: len(y)], column[: len(y)], others[: len(y)]
    total, se, _ = _slope(y, treated, others)
    left, left_se, _ = _slope(y, treated, np.column_stack([others, column]))
    explained = _slope(y, column, np.column_stack([others, treated]))[2]
    move = abs(total - left) / max(left_se, 0.01 * se, 1e-300)
    if is_output:
        return move if explained > 0.02 and move > 0.5 else 0.0
    # A noisy copy of the outcome leaves the share of the effect that is its noise.
    most_left = min((1 - explained) * abs(total) + 2 * left_se, 0.6 * abs(total))
    return move if explained > 0.45 and abs(total) > 2 * se and abs(left) < most_left else 0.0


def _single_features(layout: Layout, named: Collection[Hashable]) -> Iterator[int]:
    """The places in `z` of the swept-in numbers and yes-or-no answers."""
    start = 0
    for covariate in layout.covariates:
        is_single = len(covariate.features) - covariate.has_missing == 1
        is_earlier = isinstance(covariate.kind, Date) or EARLIER.search(
            name_in_words(covariate.name)
        )
        if is_single and covariate.name not in named and not is_earlier:
            yield start
        start += len(covariate.features)


def is_named_like_an_output(name: Hashable) -> bool:
    return _OUTPUT.search(name_in_words(name)) is not None


def name_in_words(name: Hashable) -> str:
    return re.sub(r"[_\W]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower().strip()


def _is_like_another(z: Floats, place: int, suspects: list[int]) -> bool:
    others = [j for j in suspects if j != place]
    return place in suspects and bool((_correlations(z[:, others], z[:, place]) > 0.6).any())


def _correlations(z: Floats, y: Floats) -> Floats:
    """Of each column, without their signs."""
    z, y = z - z.mean(axis=0), y - y.mean()
    spread = np.sqrt(np.einsum("ij,ij->j", z, z) * (y @ y))
    return np.abs(y @ z) / np.where(spread > 0, spread, np.inf)


def _is_plausible(
    feature: Feature, column: Floats, y: Floats, treated: Floats, others: Floats
) -> bool:
    """Whether a column with no telling name is more like a prediction than like a confounder."""
    values, n = column[: len(y)] * feature.scale + feature.center, len(y)
    is_trial = bool((_correlations(others, treated) * len(treated) ** 0.5 <= 3.5).all())
    treated, others = treated[:n], others[:n] - others[:n].mean(axis=0)
    shift, effect = _slope(values, treated, others)[0], _slope(y, treated, others)[0]
    has_the_units = abs(values.mean() - y.mean()) < y.std() / 4 and abs(shift - effect) < 0.3 * abs(
        effect
    )
    is_bounded = feature.kind == "number" and values.min() >= 0 and values.max() <= 1
    index = others @ np.linalg.lstsq(others, y - effect * treated, rcond=None)[0]
    of_outcome = _slope(y, index, treated[:, None])[2]
    if of_outcome < 0.03 + 2 * others.shape[1] / n:
        return bool(has_the_units or (is_bounded and np.isin(y, (0, 1)).all()))
    # A prediction also follows whatever else predicts the outcome.
    follows = _slope(values, index, treated[:, None])[2] > 0.3 * of_outcome
    return bool(follows and (has_the_units or is_bounded or is_trial))


def _slope(y: Floats, x: Floats, others: Floats) -> tuple[float, float, float]:
    """Given the others: the slope on x, its standard error, and the share of y that x explains."""
    others, both = others - others.mean(axis=0), np.column_stack([y - y.mean(), x - x.mean()])
    gram = others.T @ others + 1e-8 * np.eye(others.shape[1])
    y, x = (both - others @ np.linalg.solve(gram, others.T @ both)).T
    squares = max(float(x @ x), 1e-300)
    slope = float(x @ y) / squares
    se = float(np.linalg.norm(x * (y - slope * x))) / squares
    return slope, se, slope**2 * squares / max(float(y @ y), 1e-300)
