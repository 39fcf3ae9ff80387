"""One wave: the draw, and the widths to expect of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.adoption import varies_within
from ppci_nb.data.chosen_rows import Draw, departures
from ppci_nb.errors import InputError, Message
from ppci_nb.followups.choosing.allocation import Allocation, mixed_shape
from ppci_nb.followups.choosing.forecast import Forecast
from ppci_nb.followups.choosing.pool import Pool
from ppci_nb.followups.choosing.variances import variances_of

# Keeps the draw apart from any data that the user made with the same seed.
_STREAM = 0x1ABE1


@dataclass(frozen=True)
class Wish:
    """At least one of `budget` and `width` is given."""

    budget: float | None
    width: float | None = None
    sd: float | None = None
    for_all: bool = False
    uniform_share: float = 0.2
    repeats_skipped: bool = True
    """Whether rows that were chosen earlier and have no label come first, within the budget."""


@dataclass(frozen=True, eq=False)
class Wave:
    pool: Pool
    wish: Wish
    places: Integers
    """Of the rows to label next, in random order."""
    draw: Draw
    """Over this wave and the earlier ones."""
    forecast: Forecast
    rate: float
    notes: Sequence[Message]
    warnings: Sequence[Message]


def draw_wave(pool: Pool, wish: Wish) -> Wave:
    earlier, seed = pool.earlier, pool.call.options["seed"]
    # The count differs from wave to wave, so one seed never gives two waves the same numbers.
    of_variances, of_draw = np.random.default_rng([_STREAM, seed, earlier.is_chosen.sum()]).spawn(2)
    is_skipped = earlier.is_chosen & ~pool.is_labeled & wish.repeats_skipped
    skipped = shuffled(pool, np.flatnonzero(is_skipped), of_draw)
    budget = np.inf if wish.budget is None else wish.budget
    skipped = skipped[np.cumsum(pool.cost[skipped]) <= budget]
    variances = variances_of(pool, wish.for_all, of_variances)
    allocation = _allocation(
        pool, np.sqrt(variances.squares @ variances.priority), wish.uniform_share
    )
    forecast = Forecast.of(pool, variances, allocation, wish.sd)
    notes = [*pool.notes, *variances.notes]
    warnings = list(_of_departures(pool, len(skipped), wish))
    count = _count(forecast, wish, budget - pool.cost[skipped].sum(), notes, warnings)
    if count == 0 and not earlier.probability.all():
        raise _unaffordable(pool, allocation, wish)
    rate = allocation.rate_for(count) if count else 0.0
    is_drawn = allocation.draw(rate, of_draw)[pool.unit] & ~earlier.is_chosen
    probability = (
        earlier.probability + (1 - earlier.probability) * allocation.in_wave(rate)[pool.unit]
    )
    fresh = shuffled(pool, np.flatnonzero(is_drawn & ~pool.is_labeled), of_draw)
    draw = Draw(
        probability, earlier.is_chosen | is_drawn, earlier.is_of_clusters or pool.has_clusters
    )
    places = np.concatenate([_blinded(pool, part, of_draw) for part in (skipped, fresh)])
    return Wave(pool, wish, places, draw, forecast, rate, notes, warnings)


def _allocation(pool: Pool, sd: Floats, uniform_share: float) -> Allocation:
    """The shape must not depend on whether a unit was drawn, so it takes the cost of all of it."""
    earlier = np.ones(len(sd))
    np.minimum.at(earlier, pool.unit, pool.earlier.probability)
    is_unsure, shape = earlier < 1, np.ones(len(sd))
    whole = pool.by_unit(pool.cost * (pool.earlier.probability < 1))
    if is_unsure.any():
        shape[is_unsure] = mixed_shape(sd[is_unsure], whole[is_unsure], uniform_share)
    return Allocation(shape, earlier, pool.by_unit(pool.cost * ~pool.earlier.is_chosen))


def _count(
    forecast: Forecast, wish: Wish, budget: float, notes: list[Message], warnings: list[Message]
) -> int:
    """How many units to draw."""
    allocation, everything = forecast.allocation, float(forecast.allocation.cost.sum())
    if everything == 0:
        return 0
    affordable = allocation.count_within(min(budget, everything * (1 + 1e-9)))
    if wish.width is None:
        return affordable
    needed = allocation.count_at(forecast.rate_for_width(wish.width))
    wanted = f"a width of {wording.number(wish.width)}"
    if needed > affordable:
        cost = allocation.cost @ allocation.in_wave(allocation.rate_for(needed))
        warnings.append(
            Message(
                f"The budget falls short of {wanted}, which would cost about {cost:,.0f}.",
                "small-budget",
            )
        )
    elif needed == 0:
        notes.append(
            Message(
                f"The rows chosen so far are expected to give {wanted} already.", "width-reached"
            )
        )
    return min(needed, affordable)


def _of_departures(pool: Pool, repeated: int, wish: Wish) -> list[Message]:
    chosen = pool.earlier.is_chosen
    is_skipped = chosen & ~pool.is_labeled & wish.repeats_skipped
    warnings = list(
        departures(pool.table.index, is_skipped, pool.is_labeled & ~chosen, pool.earlier)
    )
    if repeated:
        first = f"The first {repeated:,} of the rows to label are such rows."
        warnings[0] = warnings[0].reworded(f"{warnings[0]} {first}")
    return [*warnings]


def shuffled(pool: Pool, places: Integers, rng: np.random.Generator) -> Integers:
    """By unit, so that those labeled first are a random part, and the order tells nothing."""
    rank = rng.permutation(pool.unit.max() + 1)
    return places[np.argsort(rank[pool.unit[places]], kind="stable")]


def _blinded(pool: Pool, places: Integers, rng: np.random.Generator) -> Integers:
    """Shuffled within each unit too, if the order there could tell the system or the arm."""
    if not (pool.has_clusters and len(places)):
        return places
    turns = pd.factorize(pool.unit[places])[0]
    if not any(varies_within(pool.table[name].iloc[places], turns) for name in pool.compared):
        return places
    return places[np.lexsort((rng.random(len(places)), turns))]


def _unaffordable(pool: Pool, allocation: Allocation, wish: Wish) -> InputError:
    unit = "cluster" if pool.has_clusters else "row"
    return InputError(
        f"budget={wish.budget or 0:g} is too small: every {unit} needs some probability of being "
        f"drawn, and the dearest costs {allocation.cost.max():,.6g}. Raise the budget.",
        code="small-budget",
        option="budget",
    )
