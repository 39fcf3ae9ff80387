"""The reasons to doubt a difference-in-differences that are its own."""

from collections.abc import Iterator, Sequence

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.groups import Equality
from ppci_nb.core.sums import effective_size
from ppci_nb.estimands.did.comparisons import Plan
from ppci_nb.estimands.did.effects import Effect
from ppci_nb.estimands.did.table import LongTable

# On the smaller side: for the overall effect, and for that at an event time.
_MIN_CLUSTERS, _MIN_LABELS = (10, 5), (30, 10)
_MAX_TREND_P = 0.01


def warnings(
    table: LongTable,
    plan: Plan,
    is_labeled: Mask,
    effects: Sequence[Effect],
    trends: Equality | None,
) -> Iterator[str]:
    if trends is not None and trends.p_value is not None and trends.p_value < _MAX_TREND_P:
        yield (
            "The trends were not parallel before the treatment "
            f"({wording.p_value(trends.p_value)}), "
            "so they may not have been after it, and the effect may be biased. Look at the event "
            "study, and adjust for what drives the trends."
        )
    pairs = zip(plan.comparisons, effects, strict=True)
    if far := sorted({own.cohort for own, effect in pairs if effect.is_extrapolated}):
        yield (
            "Poor overlap: few controls are like those first treated in "
            f"{wording.listed([table.adoption.names[own] for own in far])}, so their trends are "
            "extrapolated. Use fewer covariates."
        )
    noun = (
        "rows"
        if table.call.options["cluster"] is None
        else f"values of {table.call.options['cluster']}"
    )
    yield from _scarce(plan, _effective_clusters(table, plan), _MIN_CLUSTERS, noun)
    if not is_labeled.all():
        fewest = [min(is_labeled[rows].sum() for rows, _ in own.cells) for own in plan.comparisons]
        sizes = 1 / (plan.shares**2 @ (1 / np.array(fewest)))
        yield from _scarce(plan, sizes, _MIN_LABELS, "labeled rows")


def _scarce(plan: Plan, sizes: Floats, least: tuple[int, int], noun: str) -> Iterator[str]:
    which, size = "overall effect", round(sizes[0])
    if size >= least[0]:
        times = [f"{time:g}" for time in plan.event_times[sizes[1:].round() < least[1]]]
        if not times:
            return
        which = f"effect at event time {wording.shortened(wording.listed(times))}"
        size = round(sizes[1:].min())
    yield (
        f"Small sample: the {which} rests on few {noun}, in effect as few as {size} among the "
        "treated or the controls. The interval is rough, and may be too narrow."
    )


def _effective_clusters(table: LongTable, plan: Plan) -> Floats:
    """For each row of the table."""
    loads = np.zeros((2, len(plan.shares), table.cluster.max() + 1))
    for own, shares in zip(plan.comparisons, plan.shares.T, strict=True):
        for side, rows in enumerate((own.rows[own.arm == 0], own.treated)):
            share = np.bincount(table.cluster[rows], table.weight[rows], loads.shape[-1])
            loads[side, shares > 0] += np.outer(shares[shares > 0], share / share.sum())
    return np.min([list(map(effective_size, side)) for side in loads], axis=0)
