"""The chances against a general optimiser, and the draws against the chances."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from ppci_nb.data.chosen_rows import Draw
from ppci_nb.followups.choosing.allocation import Allocation, mixed_shape, pivotal_sample


@pytest.mark.parametrize("seed", range(4))
def test_the_chances_minimise_the_variance_under_the_budget(seed):
    rng = np.random.default_rng(seed)
    stake, cost = rng.lognormal(size=12), rng.uniform(1, 4, 12)
    earlier = rng.uniform(0.01, 0.3, 12) * (seed % 2)
    allocation = Allocation(mixed_shape(stake, cost, 0.0), earlier, cost)
    ours = allocation.total(allocation.rate_for(6))
    best = minimize(
        lambda chance: stake**2 @ (1 / chance),
        np.full(12, 0.4),
        bounds=[(max(own, 1e-3), 1) for own in earlier],
        constraints={"type": "eq", "fun": lambda chance: cost @ (chance - ours)},
        tol=1e-12,
    )
    assert ours.max() == 1
    np.testing.assert_allclose(ours, best.x, atol=2e-3)


def test_each_place_is_drawn_with_its_own_chance():
    rng, chance = np.random.default_rng(0), np.array([0, 0.05, 1, 0.9, 0.3, 0, 0.45, 0.8, 0.5, 1])
    draws = [pivotal_sample(chance, rng) for _ in range(20_000)]
    assert {len({*own}) for own in draws} == {5}
    np.testing.assert_allclose(np.bincount(np.concatenate(draws)) / 20_000, chance, atol=0.012)


@pytest.mark.parametrize("seed", range(25))
def test_no_draw_exceeds_the_budget_and_little_is_left(seed):
    rng = np.random.default_rng(seed)
    cost = rng.lognormal(0, seed % 3 / 2, 300).round(1 + seed % 2) + 0.1
    allocation = Allocation(mixed_shape(rng.lognormal(size=300), cost, 0.2), np.zeros(300), cost)
    budget = rng.uniform(0.15, 0.9) * cost.sum()
    rate = allocation.rate_for(count := allocation.count_within(budget))
    for _ in range(20):
        is_drawn = allocation.draw(rate, rng)
        assert is_drawn.sum() == count
        assert budget - 2 * cost.max() < cost[is_drawn].sum() <= budget


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "dta"])
def test_the_record_of_a_draw_survives_a_file(tmp_path, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"table.{suffix}"
    chance = np.append(10 ** rng.uniform(-8, 0, 500), [0.1, 0.1, 1 - 1e-15, 1])
    is_chosen = np.append(rng.random(500) < 0.5, [True, False, False, True])
    kind = {"xlsx": "excel", "dta": "stata"}.get(suffix, suffix)
    Draw(chance, is_chosen).write_to(table := pd.DataFrame(index=range(len(chance))))
    getattr(table, f"to_{kind}")(path)
    draw = Draw.read(getattr(pd, f"read_{kind}")(path))
    np.testing.assert_array_equal(draw.is_chosen, is_chosen)
    np.testing.assert_allclose(draw.probability, chance, atol=2e-11)


@pytest.mark.parametrize("values", [[0.1, 0.1], [1 / 3, 1], np.random.default_rng(0).random(50)])
def test_chances_from_elsewhere_are_no_record(values):
    assert Draw.read(pd.DataFrame({"label_chance": values})) is None
