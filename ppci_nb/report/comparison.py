"""Several results side by side."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ppci_nb import wording
from ppci_nb.display.topic import Section, Table
from ppci_nb.errors import InputError, Message
from ppci_nb.ranges import require_few
from ppci_nb.report.combination import Combination
from ppci_nb.report.followup import FollowUp
from ppci_nb.report.paper import side_by_side
from ppci_nb.report.paper.exhibit import Exhibit, one_line
from ppci_nb.report.paper.tabulated import Tabulated
from ppci_nb.report.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LINES = 80
_EXAMPLE = "as in ppci.compare({'Labels alone': first, 'With predictions': second})"


def compare(fits: Mapping[Any, Result | Combination]) -> Comparison:
    """Results side by side, from a dict of them by name.

    They may differ in their terms, estimands, outcomes and levels, and may have been loaded.
    What `Result.difference` and `Result.combine` give can stand beside them. Nothing is fitted
    again, and no difference between them is tested.
    """
    if not isinstance(fits, Mapping):
        raise InputError(
            f"compare takes a dict of results by name, {_EXAMPLE}, not a {type(fits).__name__}.",
            code="bad-option",
        )
    require_few("compare", fits)
    if not fits:
        raise InputError(
            f"There is nothing to compare. Give some results, {_EXAMPLE}.", code="bad-option"
        )
    for name, fit in fits.items():
        if not isinstance(fit, Result | Combination):
            is_path = isinstance(fit, str) or hasattr(fit, "__fspath__")
            hint = " Open a saved result with ppci.load." if is_path else ""
            raise InputError(
                "compare takes what ppci.estimate, difference and combine return, and "
                f"{name!r} is a {type(fit).__name__}.{hint}",
                code="bad-option",
            )
    shown = [one_line(str(name)) for name in fits]
    if "" in shown or len(set(shown)) < len(shown):
        raise InputError(
            f"The names {wording.shortened(repr(list(fits)), 80)} would not tell the columns "
            "apart. Give each result a name of its own.",
            code="bad-option",
        )
    return Comparison(fits)


class Comparison(FollowUp, Tabulated):
    """Results side by side. Made by `ppci.compare`.

    Attributes:
        table: the rows of every result's table, after its name in `model`, and with its
            `estimand`, `scale`, `level`, `n_labeled` and `n_unlabeled`.
        warnings: those of every result, each after its name.
    """

    def __init__(self, fits: Mapping[Hashable, Result | Combination]) -> None:
        self._fits = dict(fits)
        self._models = {one_line(str(name)): fit._model for name, fit in fits.items()}
        self.warnings = [
            _about(name, warning) for name, fit in fits.items() for warning in fit._model.warnings
        ]

    @property
    def table(self) -> pd.DataFrame:
        return pd.concat([_rows(*named) for named in self._fits.items()], ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """The first row of each result."""
        return pd.concat([_rows(*named)[:1] for named in self._fits.items()], ignore_index=True)

    def _figure(self) -> Figure:
        from ppci_nb.report.comparison_plot import draw

        return draw(self._models)

    def _exhibit(self, digits: int | None) -> Exhibit:
        return side_by_side.exhibit(self._models, digits)

    def _fields(self) -> dict[str, Any]:
        rows = self.table.astype(dict.fromkeys(("model", "outcome", "group"), str))
        return {"table": rows.to_dict("records"), "warnings": self.warnings}

    def _section(self) -> Section:
        exhibit = side_by_side.exhibit(self._models, None, is_stacked=False)
        body = exhibit.rows[: -len(exhibit.footer)]
        finding = list(exhibit.warnings)
        explanation = [exhibit.note, *exhibit.footnotes]
        if len(body) > _MAX_LINES:
            finding.append("These are the first rows; .table has them all.")
            starts = [place for place, row in enumerate(body[: _MAX_LINES + 1]) if row[0]]
            body = body[: starts[-1]]
        rows = [[wording.shortened(cell, 44) for cell in row] for row in (*body, *exhibit.footer)]
        return Section(
            exhibit.caption,
            " ".join(finding) or "No result has a warning.",
            explanation=[
                *explanation,
                "Results from the same rows err together, so how far their intervals overlap is "
                "no test of a difference.",
            ],
            tables=[Table([wording.shortened(name) for name in exhibit.header], rows)],
            plots=["comparison"],
        )


def _about(name: Hashable, warning: str) -> str:
    text = f"{name}: {warning}"
    return warning.reworded(text) if isinstance(warning, Message) else text


def _rows(name: Hashable, fit: Result | Combination) -> pd.DataFrame:
    rows, model = fit.table, fit._model
    facts = model.facts
    counts = [facts.counts(str(outcome)) or (float("nan"),) * 2 for outcome in rows["outcome"]]
    rows.insert(0, "model", [name] * len(rows))
    return rows.assign(
        estimand=model.estimand,
        scale=[(entry.is_leading and model.unit) or "outcome" for entry in model.entries],
        level=fit.level,
        n_labeled=[labeled for labeled, _ in counts],
        n_unlabeled=[unlabeled for _, unlabeled in counts],
    )
