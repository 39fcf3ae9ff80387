"""The widget that collects labels. `session` has its state, and `widget` only shows that."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ppci_nb.data.labels.sources import checked_who
from ppci_nb.errors import InputError
from ppci_nb.estimands import Estimand
from ppci_nb.io.writing import PathLike
from ppci_nb.labels import open_pool, wish_of
from ppci_nb.report.anytime import checked_plan
from ppci_nb.report.choice import Choice
from ppci_nb.report.followup import checked
from ppci_nb.ui.grammar.vocabulary import CHOOSE_FLAGS
from ppci_nb.ui.labeling.session import Session

if TYPE_CHECKING:
    from ppci_nb.ui.labeling.widget import Labeler

_ROWS_IN_A_BATCH = 50


def label(
    data: Any,
    *,
    outcome: Hashable | Sequence[Hashable] | None = None,
    estimand: Estimand | None = None,
    path: PathLike = "labels.db",
    batch: float | None = None,
    budget: float | None = None,
    width: float | None = None,
    answers: Any = None,
    show: Hashable | Sequence[Hashable] | None = None,
    key: Hashable | None = None,
    who: str | None = None,
    planned: float | None = None,
    **options: Any,
) -> "Labeler":
    """A widget that shows chosen rows one at a time, takes their labels, and then estimates.

    `data` is a table, or a `Choice`, which brings its own question. The widget has `table`, with
    the labels so far, and `result`, the latest estimate. The same call resumes where it left off.

    Args:
        path: The file that holds the labels.
        batch: How many rows, or how much cost, to label between estimates. By default, 50 rows.
        budget: No further batch is offered once this much has been drawn in all.
        width: The width of the interval to aim for.
        answers: "yes-no", "number" or a list of classes; or a dict of those, by column. By default
            they follow the labels and the predictions that there are. `bounds=` limits a number.
        show: The columns to read a row by. The treatment and the predictions are hidden unless it
            names them.
        key: The column that names each row, so that the table may be sorted, filtered or added to.
            The file remembers it.
        who: Your name, for the labels' history; by default, your login. People who give different
            names can label into one file at once, and get its rows in different orders.
        planned: The number of labels at which the interval for stopping at any time is tightest. By
            default, as many as `budget` buys, or else ten batches.
        options: Those of `choose`, and so of `estimate`.
    """
    from ppci_nb.ui.labeling.widget import Labeler

    batch, budget, width = (
        None
        if value is None
        else checked(name, value, "a number above zero", lambda amount: amount > 0)
        for name, value in (("batch", batch), ("budget", budget), ("width", width))
    )
    if isinstance(data, Choice):
        if outcome is not None or estimand is not None or options:
            raise InputError(
                "A Choice brings its own question. To ask another, pass its .table.",
                code="conflicting-options",
            )
        pool, wish = data._wave.pool, data._wave.wish
        pool = replace(pool, key=pool.key if key is None else key).with_table(data.table)
    elif outcome is None or estimand is None:
        raise InputError(
            "Give outcome= and estimand=, or pass what ppci.choose returned.", code="missing-option"
        )
    else:
        design = {flag.name: options.pop(flag.name, flag.default) for flag in CHOOSE_FLAGS}
        cost = design.pop("cost")
        del design["key"]
        wish = wish_of(**design | {"budget": 1})
        pool = open_pool(data, estimand, cost, key, outcome=outcome, **options)
    if batch is None:
        unit = pool.by_unit(pool.cost)
        batch = max(_ROWS_IN_A_BATCH * pool.cost.mean(), 5 * unit.mean() + unit.max())
    planned = (
        max(round((budget or 10 * batch) / pool.cost.mean()), 1)
        if planned is None
        else checked_plan(planned)
    )
    wish = replace(wish, budget=batch, width=None, repeats_skipped=False)
    return Labeler(
        Session(pool, wish, path, answers, show, budget, checked_who(who)), width, planned
    )
