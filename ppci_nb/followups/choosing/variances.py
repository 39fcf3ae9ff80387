"""How much each unit's labels bear on each estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import progress, wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.estimates import Label
from ppci_nb.core.influence import FullDataInfluence
from ppci_nb.data.points import spaced
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError, Message
from ppci_nb.followups.choosing.noise import (
    CORRELATION,
    error_correlation,
    even_over_folds,
    noise_factor,
    noise_level,
)
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.predictive import Learned, Predictive, Unlearned, stated_inputs
from ppci_nb.followups.choosing.weighing import Weigher
from ppci_nb.io.limits import check_size, chunk_rows
from ppci_nb.io.origin import listed
from ppci_nb.texts import with_texts_read

_MIN_LABELS = 30
_WORKING_ROWS, _ROWS_PER_LEVEL, _MAX_LEVELS = 20_000, 500, 1_000
_MAX_REPORTED = 12
_WEIGHT = "weight in the working sample"


@dataclass(frozen=True, eq=False)
class Variances:
    """Of P estimates. At the units' probabilities π they are fixed + (1/π − 1) @ squares."""

    labels: Sequence[Label]
    squares: Floats
    """(units, P)."""
    fixed: Floats
    """(P,): with every label."""
    priority: Floats
    """(P,): the weights of the variances in the sum that is to be least."""
    is_learned: bool
    """If not, each outcome's standard deviation is taken for `predictive.UNKNOWN_SD`."""
    notes: Sequence[Message] = ()

    def at(self, probability: Floats) -> Floats:
        return self.fixed + (1 / probability - 1) @ self.squares


def variances_of(pool: Pool, for_all: bool, rng: np.random.Generator) -> Variances:
    """`for_all` aims at every leading row of the table, and not at the first alone."""
    labels, notes, estimand = int(pool.is_labeled.sum()), [], pool.call.estimand
    working, for_all = _working_sample(pool, rng), for_all or estimand.aims_at_all

    if labels >= _MIN_LABELS:
        try:
            restated = pool.restated(from_labels=True)
            return _under(Learned(restated, working[0]), restated, working, for_all, rng)
        except InputError as error:  # As when no labeled row has the rarer answer yet.
            text = f"The labels so far could not guide this choice. {error}"
            notes.append(Message(text, "unguided-choice"))
    elif labels:
        text = f"{wording.count(labels, 'label')} are too few to guide this choice."
        notes.append(Message(text, "unguided-choice"))
    if (stated := stated_inputs(pool)) is None:
        text = f"Nothing is known yet of {listed(pool.columns)}, so every row is as good."
        notes.append(Message(text, "unguided-choice"))
        squares = pool.by_unit((pool.weight[:, None] / pool.weight.sum()) ** 2)
        label = Label(pool.call.named.outcomes[0], None, None, type(estimand).__name__)
        return Variances([label], squares, np.zeros(1), np.ones(1), False, notes)
    restated = pool.restated(from_labels=False)
    return replace(
        _under(Unlearned(restated, stated), restated, working, for_all, rng), notes=notes
    )


def _working_sample(pool: Pool, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """A bounded sample, with weights, that has every level of the columns that are needed."""
    probability = np.full(len(pool), _WORKING_ROWS / len(pool))
    predictions = pool.call.named.predictions
    for name in pool.needed if len(pool) > _WORKING_ROWS else ():
        for column in predictions.get(name, ())[:1] if name in pool.columns else (name,):
            codes = pd.factorize(pool.call.frame[column], use_na_sentinel=False)[0]
            if len(counts := np.bincount(codes)) <= _MAX_LEVELS:
                quota = min(_ROWS_PER_LEVEL, _WORKING_ROWS / len(counts))
                probability = np.maximum(probability, quota / counts[codes])
    places = np.flatnonzero(rng.random(len(pool)) < probability)
    return places, pool.weight[places] / probability[places].clip(max=1)


def _under(
    predictive: Predictive,
    pool: Pool,
    working: tuple[Integers, Floats],
    for_all: bool,
    rng: np.random.Generator,
) -> Variances:
    labels, influence = _influence(predictive, pool, working, rng)
    kept = [row for row, label in enumerate(labels) if label.is_leading]
    kept = kept if for_all else kept[:_MAX_REPORTED]
    labels, influence = [labels[row] for row in kept], influence.times(np.eye(len(labels))[kept])
    width = len(labels)
    check_size(len(pool), 3 * width, "Weighing every row for every estimate", "Use aim='first'.")
    weigh = Weigher(predictive, influence)
    priority = np.eye(width)[0]
    if for_all:
        typical = weigh(working[0][spaced(len(working[0]), _WORKING_ROWS)]).variance.mean(axis=0)
        priority = np.divide(1, typical, out=np.zeros(width), where=typical > 0)
    factor, correlation = None, CORRELATION
    if isinstance(predictive, Learned):
        labeled = weigh(predictive.labeled)
        errors = weigh.at(predictive.truth())[0] - labeled.mean
        squares, presumed = errors**2 @ priority, labeled.variance @ priority
        usable = presumed > 1e-9 * presumed.mean()
        ratio = np.divide(squares, presumed, out=np.full(len(usable), np.nan), where=usable)
        factor = noise_factor(predictive, ratio, labeled.hints(priority))
    mean, signed = np.empty((2, len(pool), width))
    noise, fold = np.ones(len(pool)), np.zeros(len(pool), dtype=np.int64)
    size = chunk_rows(max(pool.call.frame.shape[1], width * len(influence.responses)))
    with progress.stage("Weighing rows", len(pool)) as advance:
        for start in range(0, len(pool), size):
            some = weigh(places := np.arange(start, min(start + size, len(pool))))
            mean[places], signed[places] = some.mean, some.sign * np.sqrt(some.variance)
            if factor is not None:
                noise[places], fold[places] = factor(places, some.hints(priority))
            advance(len(places))
    if isinstance(predictive, Learned):
        signed *= even_over_folds(np.sqrt(noise), np.sqrt(signed**2 @ priority), fold)[:, None]
        signed *= noise_level(
            pool, predictive.labeled, squares, signed[predictive.labeled] ** 2 @ priority
        )
        correlation = error_correlation(
            pool, predictive.labeled, errors, signed[predictive.labeled], priority
        )
    share = (pool.weight / pool.weight.sum())[:, None]
    mean, signed = share * (mean - share.T @ mean), share * signed

    def within_units(rows: Floats) -> Floats:
        return (1 - correlation) * pool.by_unit(rows**2) + correlation * pool.by_unit(rows) ** 2

    fixed = np.sum(pool.by_unit(mean) ** 2 + within_units(signed), axis=0)
    unsure = within_units(signed * (pool.earlier.probability < 1)[:, None])
    return Variances(labels, unsure, fixed, priority, isinstance(predictive, Learned))


def _influence(
    predictive: Predictive, pool: Pool, working: tuple[Integers, Floats], rng: np.random.Generator
) -> tuple[Sequence[Label], FullDataInfluence]:
    """From an analysis with likely labels filled in. The representer reads none, so it is real."""
    if pool.asked.estimand.ties_rows:
        likely = predictive.stand_in(np.arange(len(pool)), rng)
        call = with_texts_read(pool.asked)
        frame = call.frame.copy(deep=False)
        for name in pool.columns:
            frame[name] = likely[name]
        return call.estimand.full_data(Engine(replace(call, frame=frame)))
    places, weight = working
    call = pool.call.as_if_complete(predictive.stand_in(places, rng))
    # γ only enters the variance with every label, which is a small part of it in a large table.
    is_searched = isinstance(predictive, Learned) and len(places) == len(pool)
    call = call.having(regression="auto" if is_searched else "linear", folds=1)
    if np.ptp(weight) > 0:
        call = replace(call, frame=call.frame.assign(**{_WEIGHT: weight})).having(weights=_WEIGHT)
    return call.estimand.full_data(Engine(call))
