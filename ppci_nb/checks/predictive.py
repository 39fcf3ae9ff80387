"""The observed outcomes beside outcomes simulated from the Bayesian model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.learners.regression.draws import BLOCK_ROWS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_ROWS = 5_000
"""Of more labeled rows, evenly spaced ones are kept: the same ones for every model."""
_CHECKED_DRAWS, _SHOWN_DRAWS, _MAX_BARS = 500, 30, 40
_STATISTICS: dict[str, Callable[[Floats], Floats]] = {
    "mean": lambda y: y.mean(axis=-1),
    "standard deviation": lambda y: y.std(axis=-1),
    "1st percentile": lambda y: np.quantile(y, 0.01, axis=-1),
    "median": lambda y: np.median(y, axis=-1),
    "99th percentile": lambda y: np.quantile(y, 0.99, axis=-1),
}


def distil(findings: Findings) -> Record | None:
    if (regression := findings.regression_draws) is None:
        return None
    labeled = findings.design.study.labeled
    kept = np.linspace(0, len(labeled) - 1, min(len(labeled), MAX_ROWS)).round().astype(np.int64)
    y, rng = labeled.y[kept], np.random.default_rng([findings.design.seed, 0, 3])
    # Single precision halves the memory. The origin and the unit keep it accurate.
    plain = np.all(y == np.rint(y)) and np.abs(y).max() < 2**20
    origin, unit = (0.0, 1.0) if plain else (float(y.min()), float(np.ptp(y)) or 1.0)
    fit, simulated = np.empty((2, regression.count, len(kept)), np.float32)
    for start in range(0, len(kept), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        block_fit, block_simulated = regression.observe(kept[block], rng)
        fit[:, block] = block_fit.T.clip(min=-1e30)
        simulated[:, block] = ((block_simulated.T - origin) / unit).clip(-1e30, 1e30)
    shape = (*regression.run.positions.shape[:2], len(kept))
    record = {"rows": labeled.position[kept], "observed": y, "origin": origin, "unit": unit}
    record |= {"log_likelihood": fit.reshape(shape), "simulated": simulated.reshape(shape)}
    return record | {"statistics": _compared(y, _replicas(record, _CHECKED_DRAWS))}


def _replicas(record: Record, most: int) -> Floats:
    every = record["simulated"].reshape(-1, len(record["observed"]))
    return record["origin"] + record["unit"] * every[:: -(-len(every) // most)].astype(float)


def _compared(y: Floats, replicas: Floats) -> Record:
    """Each statistic as observed, and the range of 99% of its simulated values."""
    order, tenth = np.argsort(replicas.mean(axis=0)), -(-len(y) // 10)
    statistics = dict(list(_STATISTICS.items())[: 1 if len(np.unique(y)) <= 2 else None])
    # An intercept alone matches a share of events, so only these can fault a binary model.
    statistics["mean where lowest predicted"] = lambda y: y[..., order[:tenth]].mean(axis=-1)
    statistics["mean where highest predicted"] = lambda y: y[..., order[-tenth:]].mean(axis=-1)
    return {
        name: [statistic(y), *np.quantile(statistic(replicas), [0.005, 0.995])]
        for name, statistic in statistics.items()
    }


def section(records: Records) -> Section:
    record, outcome = records["predictive"], records["overview"]["outcome"]
    statistics, spread = record["statistics"], float(record["observed"].std())
    missed = [name for name, (seen, low, high) in statistics.items() if not low <= seen <= high]
    finding = f"Outcomes simulated from the model resemble the observed {outcome}."
    if missed:
        finding = f"Simulated outcomes differ from {outcome} in the {wording.listed(missed)}."
    advice = (
        "The corrected interval does not rely on the likelihood's shape. A better likelihood= may "
        "still narrow it, and matters for az.loo and az.compare."
    )
    explanation = [
        "Each simulation draws new outcomes for the labeled rows from one posterior draw."
    ]
    if len(record["observed"]) < records["overview"]["n_labeled"]:
        explanation.append(f"It uses {len(record['observed']):,} evenly spaced rows.")
    rows = [
        [name.capitalize(), wording.number(seen, spread), wording.interval(low, high, spread)]
        for name, (seen, low, high) in statistics.items()
    ]
    return Section(
        "Posterior predictive check",
        finding,
        "note" if missed else "ok",
        advice if missed else "",
        explanation,
        [Table(["Statistic", "Observed", "99% of simulations"], rows)],
        ["predictive"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style
    from ppci_nb.display.plots import smoothed

    record = records["predictive"]
    y, replicas = record["observed"], _replicas(record, _CHECKED_DRAWS)
    if np.ptp(y) == 0:
        return style.message("Every outcome has the same value.")
    figure, (axes,) = style.canvas(2.2)
    values = np.unique(y)
    places = np.abs(replicas[0, :, None] - values[:_MAX_BARS]).min(axis=1)
    if len(values) <= _MAX_BARS and np.mean(places <= 1e-6 * np.ptp(y)) > 0.5:
        near = (np.abs(replicas - value) <= 1e-6 * np.ptp(y) for value in values)
        low, high = np.quantile([matches.mean(axis=1) for matches in near], [0.005, 0.995], axis=1)
        width = 0.6 * np.diff(values).min()
        axes.bar(
            values, np.mean(y[:, None] == values, 0), width, color=style.FAINT, label="observed"
        )
        axes.vlines(values, low, high, color=style.BLUE, linewidth=3, label="99% of simulations")
        axes.set_ylabel("share of rows")
        if len(values) <= 12:
            axes.set_xticks(values)
    else:
        shown = _replicas(record, _SHOWN_DRAWS)
        ends = np.quantile([y, shown[0]], [0.005, 0.995], axis=1)
        margin = 0.1 * (np.ptp(ends) or np.ptp(y))
        span = ends.min() - margin, ends.max() + margin
        for number, replica in enumerate(shown):
            label = "simulated" if number == 0 else None
            axes.plot(*smoothed(replica, *span), color=style.BLUE, lw=0.7, alpha=0.3, label=label)
        axes.plot(*smoothed(y, *span), color=style.INK, linewidth=1.8, label="observed")
        axes.set(xlim=span, ylim=(0, None))
        style.without_y_axis(axes)
    axes.set_xlabel(wording.shortened(records["overview"]["outcome"]))
    style.legend(figure, axes)
    return style.finished(figure, f"Observed and simulated outcomes. {section(records).finding}")


TOPIC = Topic("predictive", distil, section, {"predictive": draw})
