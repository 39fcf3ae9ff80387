"""Several results as one table, with a column for each model and outcome."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ppci_nb import wording
from ppci_nb.estimands.prose import names
from ppci_nb.estimands.terms import INTERCEPT
from ppci_nb.report.paper.entries import Entry, Model, digits_of, footnotes
from ppci_nb.report.paper.exhibit import Exhibit, Panel, Row

_MAX_NAMED = 8
_OF_CLUSTERS = ("Clusters", "Number of clusters")


@dataclass(frozen=True)
class Column:
    name: str
    outcome: str
    model: Model
    entries: Sequence[Entry]


def columns_of(models: Mapping[str, Model]) -> list[Column]:
    return [
        Column(name, outcome, model, [entry for entry in model.entries if entry.outcome == outcome])
        for name, model in models.items()
        for outcome in dict.fromkeys(entry.outcome for entry in model.entries)
    ]


def exhibit(models: Mapping[str, Model], digits: int | None, is_stacked: bool = True) -> Exhibit:
    """`is_stacked` puts the standard error under its estimate, and not beside it."""
    columns = columns_of(models)
    every = [entry for column in columns for entry in column.entries]
    cells = [_cells(column, digits, is_stacked) for column in columns]
    panels, groups = [], list(dict.fromkeys(entry.group for entry in every))
    for group in groups:
        rows: list[Row] = []
        for name in in_order([entry for entry in every if entry.group == group]):
            lines = [column.get((group, name), [""] * (2 + is_stacked)) for column in cells]
            rows += zip([name, *[""] * (1 + is_stacked)], *lines, strict=True)
        panels.append(Panel(rows, (group or "All") * (len(groups) > 1)))
    differing, shared = _descriptions(columns)
    return Exhibit(
        _caption(models),
        ["", *(column.name for column in columns)],
        panels,
        " ".join([*_key(models, panels), *shared]),
        footnotes(every),
        list(_warnings(models)),
        differing,
    )


def in_order(every: Sequence[Entry]) -> list[str]:
    """The rows' names: effects and slopes, then any intercept, then the means behind them."""
    terms = {term: place for place, term in enumerate(dict.fromkeys(entry.term for entry in every))}

    def rank(entry: Entry) -> tuple[bool, bool, int, float]:
        at = 0.0 if math.isnan(entry.at) else entry.at
        is_behind = not entry.is_leading and entry.term != INTERCEPT
        return is_behind, entry.term == INTERCEPT, terms[entry.term], at

    return list(dict.fromkeys(entry.name for entry in sorted(every, key=rank)))


def _cells(
    column: Column, digits: int | None, is_stacked: bool
) -> dict[tuple[str, str], list[str]]:
    cells = {}
    for entry, written in zip(column.entries, digits_of(column.entries, digits), strict=True):
        top = [written.number(entry.estimate), f"({written.size(entry.se)})"]
        interval = written.interval(entry.pieces) + entry.mark
        cells[entry.group, entry.name] = [*(top if is_stacked else [" ".join(top)]), interval]
    return cells


def _caption(models: Mapping[str, Model]) -> str:
    titles = {model.title for model in models.values()}
    return titles.pop() if len(titles) == 1 else "Estimates side by side"


def _described(column: Column) -> dict[str, str]:
    model = column.model
    facts, procedure = model.facts, model.facts.procedure
    counts = facts.counts(column.outcome)
    labeled, unlabeled = ("n/a", "n/a") if counts is None else map("{:,}".format, counts)
    weights = facts.options["weights"]
    return {
        "Outcome": facts.measure(column.outcome),
        "Estimand": model.short_subject,
        "Population": facts.population("rows"),
        "Method": facts.method,
        "Predictions": names(procedure.predictions, _MAX_NAMED) or "none",
        "Weights": "none" if weights is None else str(weights),
        "Clusters": "none" if procedure.cluster is None else procedure.cluster,
        "Interval": f"{wording.level(model.level)} {model.interval}".removesuffix(" interval"),
        "Number of clusters": "none" if procedure.clusters is None else f"{procedure.clusters:,}",
        "All rows": "n/a" if counts is None else f"{sum(counts):,}",
        "Labeled rows": labeled,
        "Unlabeled rows": unlabeled,
    }


def _fixed_effects(columns: Sequence[Column]) -> list[Row]:
    each = [column.model.facts.fixed_effects for column in columns]
    return [
        [f"Fixed effects: {name}", *("yes" if name in effects else "no" for effects in each)]
        for name in dict.fromkeys(name for effects in each for name in effects)
    ]


def _descriptions(columns: Sequence[Column]) -> tuple[list[Row], list[str]]:
    """What differs between the columns gets a row, and what they share goes in the note."""
    described = list(map(_described, columns))
    rows, shared = _fixed_effects(columns), list[str]()
    for name in described[0]:
        values = [column[name] for column in described]
        is_expected = name.endswith(" rows") or (name in _OF_CLUSTERS and values[0] != "none")
        if len(set(values)) > 1 or is_expected:
            rows.append([name, *values])
        elif values[0] not in ("none", "all rows") and name != "Interval":
            shared.append(f"{name}: {values[0]}.")
    adjusted: dict[str, dict[str, None]] = {}
    for column in columns:
        facts = column.model.facts
        if not facts.prose.is_regression:
            covariates = names(facts.overview["covariates"], _MAX_NAMED) or "none"
            adjusted.setdefault(covariates, {})[column.name] = None
        if facts.prose.quotes_phrase and column.outcome == facts.outcomes[0]:
            shared.append(f"In {column.name}, the effect is {facts.procedure.phrase}.")
        if record := facts.records.get("instrument"):
            instrument = f"{record['instrument']} (first-stage F = {record['f']:,.1f})"
            shared.append(f"Instrument in {column.name}: {instrument}.")
    count = len({column.name for column in columns})
    for covariates, models in adjusted.items():
        whose = f" in {wording.listed([*models])}" if len(models) < count else ""
        shared.append(f"Covariates{whose}: {covariates}.")
    return rows, list(dict.fromkeys(shared))


def _key(models: Mapping[str, Model], panels: Sequence[Panel]) -> Iterator[str]:
    every = models.values()
    kinds = {f"{wording.level(model.level)} {model.interval}s" for model in every}
    drawn = [model.has_draws for model in every]
    spread = "Posterior standard deviations" if all(drawn) else "Standard errors"
    if any(drawn) and not all(drawn):
        spread += ", or posterior standard deviations,"
    interval = kinds.pop() if len(kinds) == 1 else "intervals"
    yield f"{spread} are in parentheses, and {interval} in brackets."
    if any("" in row[1:] for panel in panels for row in panel.rows):
        yield "A blank means that the model has no such estimate."
    notes = (note for model in every for note in model.facts.prose.comparison_notes())
    yield from dict.fromkeys(notes)


def _warnings(models: Mapping[str, Model]) -> Iterator[str]:
    about: dict[str, list[str]] = {}
    for name, model in models.items():
        for warning in model.warnings:
            about.setdefault(warning, []).append(name)
    for warning, whose in about.items():
        yield f"Warning for {wording.listed(whose)}: {warning}"
