"""The table of one result or follow-up: a row for each estimate, and notes that stand alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from ppci_nb import wording
from ppci_nb.estimands.prose import names
from ppci_nb.report.along import in_words
from ppci_nb.report.overview import is_leaderboard
from ppci_nb.report.paper import numbers
from ppci_nb.report.paper.entries import Entry, Model, digits_of, footnotes
from ppci_nb.report.paper.exhibit import Exhibit, Panel
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.numbers import Digits
from ppci_nb.report.ranking import span

_MAX_NAMED = 8
_METHODS = {
    "debiased ML": "debiased machine learning",
    "TMLE": "targeted maximum likelihood",
    "one-step posterior": "a one-step corrected posterior",
    "prediction-powered": "prediction-powered inference",
}


def of_result(facts: Facts, digits: int | None) -> Exhibit:
    model = Model.of(facts)
    every = model.entries
    has_several = sum(entry.is_leading for entry in every) > 1 and not facts.prose.is_regression
    notes = [*_scale(facts), *_tests(facts), *_instrument(facts), *background(facts)]
    if is_leaderboard(facts.records):
        return _with_ranks(of_entries(model, _panels(facts, every), notes, digits, False), facts)
    return of_entries(model, _panels(facts, every), notes, digits, has_several)


def _with_ranks(exhibit: Exhibit, facts: Facts) -> Exhibit:
    """Each panel in the order of its scores."""
    record, panels = facts.records["ranking"], []
    for panel, ranks in zip(exhibit.panels, [record, *record["groups"]], strict=True):
        cells = {row[0]: row for row in panel.rows}
        spans = zip(ranks["player"], ranks["best_rank"], ranks["worst_rank"], strict=True)
        rows = [[*cells[name], span(best, worst, "–")] for name, best, worst in spans]
        panels.append(replace(panel, rows=rows))
    key = (
        f"With {facts.level} confidence, all the true ranks of a panel lie in their ranges at once."
    )
    key = key if record["groups"] else key.replace(" of a panel", "")
    return replace(
        exhibit, header=[*exhibit.header, "Rank"], panels=panels, note=f"{key} {exhibit.note}"
    )


def of_entries(
    model: Model,
    panels: Sequence[tuple[str, Sequence[Entry]]],
    notes: Sequence[str],
    digits: int | None,
    together: bool,
) -> Exhibit:
    """`together` adds the simultaneous intervals."""
    every, has_draws, warnings = model.entries, model.has_draws, model.warnings
    has_tests = any(entry.p_value is not None for entry in every)
    short, spread = ("CrI", "SD") if has_draws else ("CI", "SE")
    header = ["", "Estimate", spread, f"{wording.level(model.level)} {short}"]
    if together:
        header.append("Simultaneous")
    if has_tests:
        header.append("p")

    def cells(entry: Entry, written: Digits) -> list[str]:
        row = [entry.name + entry.mark, written.number(entry.estimate), written.size(entry.se)]
        row.append(written.interval(entry.pieces))
        if together:
            row.append(written.interval(entry.together))
        if has_tests:
            row.append("" if entry.p_value is None else numbers.p_value(entry.p_value))
        return row

    key = "SE, standard error; CI, confidence interval."
    if has_draws:
        key = f"SD, posterior standard deviation; CrI, equal-tailed {model.interval}."
        if has_tests:
            key += " p is twice the posterior mass beyond the null value."
    if together:
        key += (
            " Simultaneous intervals cover all their rows at once; other figures are for one row."
        )
    return Exhibit(
        model.title,
        header,
        [Panel([*map(cells, some, digits_of(some, digits))], name) for name, some in panels],
        " ".join([key, *notes]),
        footnotes(every),
        [f"Warning: {warning}" for warning in warnings],
    )


def _panels(facts: Facts, every: Sequence[Entry]) -> list[tuple[str, Sequence[Entry]]]:
    def heading(entry: Entry) -> str:
        outcome = [facts.measure(entry.outcome)] * (len(facts.outcomes) > 1)
        return ", ".join(outcome + [entry.group or ("all" if outcome else "All")] * bool(facts.by))

    panels: list[tuple[str, Sequence[Entry]]]
    panels = [(name, list(some)) for name, some in groupby(every, heading)]
    if len(panels) == len(every) > 1:
        return [("", [replace(entry, name=heading(entry)) for entry in every])]
    return panels


def _scale(facts: Facts) -> Iterator[str]:
    yield from facts.prose.table_notes()
    if facts.scale.endswith("ratio"):
        article = "an" if facts.scale == "odds-ratio" else "a"
        yield f"p-values test {article} {facts.prose.unit} of 1."


def _tests(facts: Facts) -> Iterator[str]:
    for name in ("along", "groups"):
        test = facts.records.get(name, {}).get("equality")
        if test is not None and test["p_value"] is not None and test["p_value"] >= 0:
            whose = f"For {facts.overview['outcome']}: " if facts.overview["responses"] > 1 else ""
            yield whose + in_words(test)


def _instrument(facts: Facts) -> Iterator[str]:
    if (record := facts.records.get("instrument")) is not None:
        pieces, overview = record["robust_set"], facts.overview
        robust = Digits.of(overview["estimate"], overview["se"], pieces).interval(pieces)
        whose = f" for {overview['outcome']}" if overview["responses"] > 1 else ""
        yield (
            f"The instrument is {record['instrument']}, with a first-stage F of "
            f"{Digits(-1).number(record['f'])}. The {facts.level} Anderson–Rubin set{whose} is "
            f"{robust}."
        )


def background(facts: Facts, of_scores: bool = False) -> Iterator[str]:
    """The rows and the method behind a result, or behind a follow-up of its rows' scores."""
    procedure, folds = facts.procedure, facts.overview["folds"]
    target = (
        ""
        if facts.is_pooled and facts.options["target"] != "rows"
        else f"; the target population is {facts.target('rows')}"
    )
    if facts.is_transported:
        target = "; the effect is transported from the study to the unlabeled rows’ population"
    yield f"Based on {facts.sizes('row')}{target}."
    if procedure.denominator_rows is not None:
        yield f"Only {procedure.denominator_rows:,} rows have {facts.denominator}."
    method = facts.cross_fitted_method if of_scores else facts.method
    splitting = f", with {folds}-fold cross-fitting" if folds > 1 else ", without cross-fitting"
    if facts.is_plain or method != facts.cross_fitted_method:
        splitting = ""
    yield f"Estimated by {_METHODS.get(method, method)}{splitting}."
    if procedure.predictions:
        yield f"Predictions: {names(procedure.predictions, _MAX_NAMED)}."
    if not facts.prose.is_regression:
        yield f"Covariates: {names(facts.overview['covariates'], _MAX_NAMED) or 'none'}."
    if facts.options["weights"] is not None:
        yield f"Weighted by {facts.options['weights']}."
    if procedure.cluster is not None:
        yield f"Clustered by {procedure.cluster}{clusters(facts)}."


def clusters(facts: Facts) -> str:
    """Their number in parentheses, if it is known."""
    if facts.procedure.clusters is None:
        return ""
    count = wording.count(facts.procedure.clusters, "cluster")
    return f" ({count} with labels)" if facts.has_unlabeled else f" ({count})"
