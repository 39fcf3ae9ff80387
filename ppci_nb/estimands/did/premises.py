"""The warnings that only a difference-in-differences can have."""

from collections.abc import Collection, Iterator

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.groups import Equality
from ppci_nb.core.sums import effective_size
from ppci_nb.errors import Message
from ppci_nb.estimands.did.averages import Averages
from ppci_nb.estimands.did.comparisons import Plan
from ppci_nb.estimands.did.table import LongTable

# On the smaller side: for the overall effect, and for that at an event time.
_MIN_CLUSTERS, _MIN_LABELS = (10, 5), (30, 10)
_MAX_TREND_P = 0.01


def warnings(
    averages: Averages, is_labeled: Mask, trends: Equality | None, tests: int
) -> Iterator[Message]:
    """`tests` is the number of event studies whose `trends` are tested."""
    table, plan, response = averages.table, averages.plan, averages.outcomes.response
    if trends is not None and trends.p_value is not None and trends.p_value < _MAX_TREND_P / tests:
        whose = "" if response.label is None else f" in {response.phrase}"
        yield Message(
            f"The trends{whose} were not parallel before the treatment "
            f"({wording.p_value(trends.p_value)}), so they may not have been after it, and the "
            "effect may be biased. Look at the event study, and adjust for what drives the trends.",
            "trends-not-parallel",
        )
    if far := sorted({one.comparison.cohort for one in averages.effects if one.is_extrapolated}):
        yield Message(
            "Poor overlap: few controls are like those first treated in "
            f"{wording.listed([table.adoption.names[cohort] for cohort in far])}, so their trends "
            "are extrapolated. Use fewer covariates.",
            "poor-overlap",
        )
    noun = f"values of {table.call.options['cluster']}" if table.has_clusters else "rows"
    yield from _scarce(plan, _effective_clusters(table, plan), _MIN_CLUSTERS, noun)
    if not is_labeled.all():
        fewest = [min(is_labeled[rows].sum() for rows, _ in one.cells) for one in plan.comparisons]
        sizes = 1 / (plan.shares**2 @ (1 / np.array(fewest)))
        yield from _scarce(plan, sizes, _MIN_LABELS, "labeled rows")


def of_linear_trends(table: LongTable, cohorts: Collection[int]) -> Iterator[Message]:
    if names := [table.adoption.names[cohort] for cohort in sorted(cohorts)]:
        yield Message(
            f"For those first treated in {wording.shortened(wording.listed(names), 80)}, too few "
            "rows show how the trends depend on the covariates, so that is taken to be linear. If "
            "it is not, the effect is biased. Compare with covariates=[].",
            "linear-trends",
        )


def _scarce(plan: Plan, sizes: Floats, least: tuple[int, int], noun: str) -> Iterator[Message]:
    which, size = "overall effect", round(sizes[0])
    if size >= least[0]:
        times = [f"{time:g}" for time in plan.event_times[sizes[1:].round() < least[1]]]
        if not times:
            return
        which = f"effect at event time {wording.shortened(wording.listed(times))}"
        size = round(sizes[1:].min())
    yield Message(
        f"Small sample: the {which} rests on few {noun}, in effect as few as {size} among the "
        "treated or the controls. The interval is rough, and may be too narrow.",
        "small-sample",
    )


def _effective_clusters(table: LongTable, plan: Plan) -> Floats:
    """For each row of the table."""
    loads = np.zeros((2, len(plan.shares), table.cluster.max() + 1))
    for comparison, shares in zip(plan.comparisons, plan.shares.T, strict=True):
        for side, rows in enumerate((comparison.rows[comparison.arm == 0], comparison.treated)):
            share = np.bincount(table.cluster[rows], table.weight[rows], loads.shape[-1])
            loads[side, shares > 0] += np.outer(shares[shares > 0], share / share.sum())
    return np.min([list(map(effective_size, side)) for side in loads], axis=0)
