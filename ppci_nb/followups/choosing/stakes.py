"""How much each unit's labels bear on each estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb import progress
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.estimates import Label
from ppci_nb.data.points import spaced
from ppci_nb.errors import InputError
from ppci_nb.estimands import DiD, Quantile
from ppci_nb.estimands.did.table import CELLS, LongTable
from ppci_nb.followups.choosing.influence import Influence, influence_of, influence_of_did
from ppci_nb.followups.choosing.laws import Law, Learned, Unlearned, stated_inputs
from ppci_nb.followups.choosing.noise import (
    CORRELATION,
    error_correlation,
    even_over_folds,
    noise_factor,
    noise_level,
)
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.restating import as_means
from ppci_nb.followups.choosing.weighing import Weigher
from ppci_nb.io.limits import check_size, chunk_rows
from ppci_nb.io.origin import counted, listed

_MIN_LABELS = 30
_WORKING_ROWS, _ROWS_PER_LEVEL, _MAX_LEVELS = 20_000, 500, 1_000
_MAX_REPORTED = 12
_WEIGHT = "weight in the working sample"


@dataclass(frozen=True, eq=False)
class Stakes:
    """For P estimates. Their variances at the units' chances π are fixed + (1/π − 1) @ squares."""

    labels: Sequence[Label]
    squares: Floats
    """(units, P)."""
    fixed: Floats
    """(P,): with every label."""
    priority: Floats
    """(P,): the weights of the variances in the sum that is to be least."""
    is_learned: bool
    """If not, each hidden outcome's standard deviation is taken for `laws.UNKNOWN_SD`."""
    notes: Sequence[str] = ()

    def variances(self, chance: Floats) -> Floats:
        return self.fixed + (1 / chance - 1) @ self.squares


def stakes_of(pool: Pool, for_all: bool, rng: np.random.Generator) -> Stakes:
    """`for_all` aims at every leading row of the table, and not at the first alone."""
    labels, notes, estimand = int(pool.is_labeled.sum()), [], pool.call.estimand
    working = _working_sample(pool, rng)

    def restated(from_labels: bool) -> Pool:
        if isinstance(estimand, DiD):
            call = LongTable.of(pool.call, estimand).call
            return replace(pool, call=call, needed=(*pool.columns, *CELLS))
        return as_means(pool, estimand, from_labels) if isinstance(estimand, Quantile) else pool

    if labels >= _MIN_LABELS:
        try:
            own = restated(True)
            return _under(Learned(own, working[0]), own, working, for_all, rng)
        except InputError as error:  # As when no labeled row has the rarer answer yet.
            notes.append(f"The labels so far could not guide this choice. {error}")
    elif labels:
        notes.append(f"{counted(labels, 'label')} are too few to guide this choice.")
    if (stated := stated_inputs(pool)) is None:
        notes.append(f"Nothing is known yet of {listed(pool.columns)}, so every row is as good.")
        squares = pool.by_unit((pool.weight[:, None] / pool.weight.sum()) ** 2)
        label = Label(pool.call.named.outcomes[0], None, None, type(estimand).__name__)
        return Stakes([label], squares, np.zeros(1), np.ones(1), False, notes)
    own = restated(False)
    return replace(_under(Unlearned(own, stated), own, working, for_all, rng), notes=notes)


def _working_sample(pool: Pool, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """A bounded sample, with weights, that has every level of the columns that are needed."""
    chance = np.full(len(pool), _WORKING_ROWS / len(pool))
    predictions = pool.call.named.predictions
    for name in pool.needed if len(pool) > _WORKING_ROWS else ():
        for column in predictions.get(name, ())[:1] if name in pool.columns else (name,):
            codes = pd.factorize(pool.call.frame[column], use_na_sentinel=False)[0]
            if len(counts := np.bincount(codes)) <= _MAX_LEVELS:
                quota = min(_ROWS_PER_LEVEL, _WORKING_ROWS / len(counts))
                chance = np.maximum(chance, quota / counts[codes])
    places = np.flatnonzero(rng.random(len(pool)) < chance)
    return places, pool.weight[places] / chance[places].clip(max=1)


def _under(
    law: Law, pool: Pool, working: tuple[Integers, Floats], for_all: bool, rng: np.random.Generator
) -> Stakes:
    most, estimand = None if for_all else _MAX_REPORTED, pool.asked.estimand
    if isinstance(estimand, DiD):
        table = LongTable.of(pool.asked, estimand)
        likely = law.stand_in(np.arange(len(pool)), rng)[table.outcome].to_numpy()
        influence = influence_of_did(table, estimand, likely, most)
    else:
        influence = _fit_influence(law, pool, working, most, rng)
    width = len(influence.labels)
    check_size(len(pool), 3 * width, "Weighing every row for every estimate", "Use aim='first'.")
    weigh = Weigher(law, influence)
    priority = np.eye(width)[0]
    if for_all:
        typical = weigh(working[0][spaced(len(working[0]), _WORKING_ROWS)]).variance.mean(axis=0)
        priority = np.divide(1, typical, out=np.zeros(width), where=typical > 0)
    factor, correlation = None, CORRELATION
    if isinstance(law, Learned):
        labeled = weigh(law.labeled)
        errors = weigh.at(law.truth())[0] - labeled.mean
        squares, presumed = errors**2 @ priority, labeled.variance @ priority
        usable = presumed > 1e-9 * presumed.mean()
        ratio = np.divide(squares, presumed, out=np.full(len(usable), np.nan), where=usable)
        factor = noise_factor(law, ratio, labeled.hints(priority))
    mean, signed = np.empty((2, len(pool), width))
    noise, fold = np.ones(len(pool)), np.zeros(len(pool), dtype=np.int64)
    size = chunk_rows(max(pool.call.frame.shape[1], width * len(influence.responses)))
    with progress.stage("Weighing rows", len(pool)) as advance:
        for start in range(0, len(pool), size):
            own = weigh(places := np.arange(start, min(start + size, len(pool))))
            mean[places], signed[places] = own.mean, own.sign * np.sqrt(own.variance)
            if factor is not None:
                noise[places], fold[places] = factor(places, own.hints(priority))
            advance(len(places))
    if isinstance(law, Learned):
        signed *= even_over_folds(np.sqrt(noise), np.sqrt(signed**2 @ priority), fold)[:, None]
        signed *= noise_level(pool, law.labeled, squares, signed[law.labeled] ** 2 @ priority)
        correlation = error_correlation(pool, law.labeled, errors, signed[law.labeled], priority)
    share = (pool.weight / pool.weight.sum())[:, None]
    mean, signed = share * (mean - share.T @ mean), share * signed

    def within_units(rows: Floats) -> Floats:
        return (1 - correlation) * pool.by_unit(rows**2) + correlation * pool.by_unit(rows) ** 2

    fixed = np.sum(pool.by_unit(mean) ** 2 + within_units(signed), axis=0)
    unsure = within_units(signed * (pool.earlier.probability < 1)[:, None])
    return Stakes(influence.labels, unsure, fixed, priority, isinstance(law, Learned))


def _fit_influence(
    law: Law,
    pool: Pool,
    working: tuple[Integers, Floats],
    most: int | None,
    rng: np.random.Generator,
) -> Influence:
    places, weight = working
    call = pool.call.as_if_complete(law.stand_in(places, rng))
    # γ only enters the variance with every label, which is a small part of it in a large table.
    is_searched = isinstance(law, Learned) and len(places) == len(pool)
    call = call.having(regression="auto" if is_searched else "linear", folds=1)
    if np.ptp(weight) > 0:
        call = replace(call, frame=call.frame.assign(**{_WEIGHT: weight})).having(weights=_WEIGHT)
    return influence_of(call, most)
