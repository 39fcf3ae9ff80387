"""The answer: the estimate, what it means, what it rests on, and how it was made."""

import os
import platform
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import ppci_nb
from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Label
from ppci_nb.core.question import Question
from ppci_nb.data.chosen_rows import LABEL_CHANCE
from ppci_nb.data.records import Response
from ppci_nb.display.topic import Record, Records, Topic
from ppci_nb.errors import Message
from ppci_nb.estimands.declaration import estimand_saved_as
from ppci_nb.options import Unstated

_MAX_NAMES, _MAX_LETTERS = 30, 500
_PACKAGES = ("numpy", "scipy", "pandas", "sklearn", "jax", "numpyro")
_METHODS = {
    "ee": "estimating equation",
    "tmle": "targeted maximum likelihood (TMLE)",
    "tmle-target-law": "TMLE with the target-law denominator",
}
_BY_DESIGN = wording.Description(
    "Labeled by design: the rows were drawn at random, with known probabilities.", kind="by design"
)
_MODELS = {
    "regression": "Regression",
    "riesz": "Weights",
    "labeling": "Labeling",
    "surrogate": "Use of predictions",
}


def distil(answer: Answer) -> Record:
    design, estimates, findings = answer.sampling_design, answer.estimates, answer.findings[0]
    study, question, first = design.study, answer.question, estimates.labels[0]
    dropouts = answer.dropouts.get(study.response.source.column, 0)
    population = _population(
        design, question.among, "an outcome" if answer.is_direct else "a label", dropouts
    )
    responses = {(label.outcome, label.label) for label in estimates.labels}
    named, outcome_class = answer.title or _title(question, first), answer.outcome_class
    if first.label is not None:
        outcome_class = str(Response(first.outcome, first.label).name)
    named += f" ({wording.shortened(outcome_class)})" if outcome_class else ""
    return {
        "estimand": question.name,
        "title": named,
        "row_name": named if outcome_class or answer.is_known_by_title else question.name,
        "outcome": str(Response(first.outcome, first.label).name),
        "estimate": estimates.values[0],
        "se": estimates.se[0],
        "ci": estimates.intervals(design.level)[0].tolist(),
        "interval": _kind_of_interval(answer),
        "responses": len(responses),
        "scale": question.scale,
        "null": estimates.null[0],
        "checked": _checked(answer),
        "p_value": estimates.p_values[0],
        "level": design.level,
        "n_labeled": len(study.labeled) - dropouts,
        "n_unlabeled": study.unlabeled.size if study.unlabeled else 0,
        "imputes_dropouts": bool(answer.dropouts),
        "kappa": design.kappa,
        "method": design.method,
        "folds": answer.design.folds if answer.models else 1,
        "repeats": answer.design.repeats,
        "seed": design.seed,
        "meaning": f"This is {question.phrase}, {population}.",
        "assumptions": [
            *question.assumptions,
            *answer.further_assumptions,
            *_sampling_assumptions(answer),
        ],
        "covariates": list(map(str, answer.call.as_given(answer.covariates))),
        "models": answer.models,
        "notes": _notes(answer),
        "warnings": [*findings.warnings, *answer.warnings],
    }


def on_unstated_target(answer: Answer, samples: Record | None) -> str:
    """To follow the meaning, if it is a mixture of two unlike tables that no one asked for."""
    design = answer.sampling_design
    is_mixed = 0 < design.kappa < 1 and not design.study.single_table
    if not (
        isinstance(answer.call.options["target"], Unstated)
        and is_mixed
        and samples
        and samples["differ"]
    ):
        return ""
    shares = f"{wording.percent(design.kappa)} to {wording.percent(1 - design.kappa)}"
    return (
        f" No target= was given, and the two tables differ, so that is a mixture of two "
        f"populations, set by the tables' sizes ({shares}). To carry the answer to the second "
        "table's population, give target='unlabeled'. To keep the mixture, give target='pooled'."
    )


def _title(question: Question, first: Label) -> str:
    if first.at is not None:
        return f"{question.name} at {first.at:g}"
    declared = estimand_saved_as(question.name)
    if declared is not None and declared.prose.is_regression:
        return f"{question.name} of {wording.shortened(first.term)}"
    if declared is not None and declared.prose.headline:
        term = wording.shortened(replace(first, label=None).full_term)
        return wording.sentence(declared.prose.headline.format(term))
    return _with_scale(question.name, question.scale)


def _with_scale(name: str, scale: str) -> str:
    return name if scale == "difference" else f"{name} ({scale.replace('-', ' ')})"


def _checked(answer: Answer) -> Record:
    """The entries that differ for the effect that the checks examine."""
    if answer.primary_is_checked:
        response = answer.design.study.response
        return {} if response.derived is None else {"outcome": str(response.name)}
    design, estimates = answer.design, answer.findings[0].estimates
    is_level = design.question.are_outcome_means and not design.question.parameters
    what = "mean of" if design.is_mean or is_level else "difference in"
    return {
        "estimand": answer.names_of_fits.get(design, f"{what} {design.study.response.name}"),
        "outcome": str(design.study.response.name),
        "estimate": estimates.values[0],
        "se": estimates.se[0],
        "ci": estimates.intervals(design.level)[0].tolist(),
    }


def _notes(answer: Answer) -> list[str]:
    notes: list[str] = []
    for one in answer.by_outcome:
        notes += [*one.notes, *(note for findings in one.findings for note in findings.notes)]
    notes = list(dict.fromkeys(notes))
    design, checked = answer.design, _checked(answer)
    is_noted = design.study.response.label is None or design.question.scale != "difference"
    if not answer.is_direct:
        is_noted = answer.only_checks is None
    if "estimand" in checked and is_noted:
        whose = "" if answer.sampling_design is design else " in the labeled rows alone"
        guide = (
            f"The figures in the checks are for the {checked['estimand']}{whose}, which is "
            f"{wording.number(checked['estimate'], checked['se'])} (standard error "
            f"{wording.number(checked['se'])})."
        )
        notes.append(Message(guide, "reading-guide"))
    if rows := list(answer.estimates.fieller):
        guide = (
            f"In {wording.table_rows(rows)}, a part of the ratio is near zero. The interval there "
            "is Fieller's, which allows for that, and the standard error is only a rough guide."
        )
        notes.append(Message(guide, "reading-guide"))
    if design.ties_arms:
        guide = "tmle-target-law debiases only the difference, so the arms' means are left out."
        notes.append(Message(guide, "reading-guide"))
    return notes


def provenance(options: Mapping[str, Any]) -> Record:
    """The options, with objects described in words, and the versions that did the fitting."""
    versions = {"ppci_nb": ppci_nb.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    described = {name: _described(value) for name, value in options.items()}
    for name in ("predictions", "missing"):
        if isinstance(by_column := options.get(name), Mapping):
            described[name] = {str(key): _described(given) for key, given in by_column.items()}
    return {"options": described, "versions": versions}


def _described(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Unstated):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", None) == 1:
        return [_described(item) for item in value]
    # The repr of a table would put its rows in the file.
    if isinstance(value, Mapping) or hasattr(type(value), "shape"):
        return f"a {type(value).__name__}"
    return wording.shortened(repr(value), 300)


def _kind_of_interval(answer: Answer) -> str:
    draws = answer.posterior
    if draws is None or 0 in answer.estimates.fieller:
        return "confidence interval"
    return "approximate credible interval" if draws.run.sampler == "svi" else "credible interval"


def _population(design: Design, among: str, label: str, dropouts: int) -> str:
    study, kappa = design.study, design.kappa
    labeled = wording.count(len(study.labeled) - dropouts, "labeled row")
    labeled += f", the {wording.count(dropouts, 'dropout')}" * bool(dropouts)
    if study.unlabeled is None:
        whole = f"the population behind the {wording.count(len(study.labeled), 'row')}"
    elif design.one_sample:
        size = len(study.labeled) + study.unlabeled.size
        whole = f"the population behind all {size:,} rows, with or without {label}"
    elif kappa == 1:
        whole = f"the population behind the {labeled}"
    elif kappa == 0 and study.single_table:
        lacking = wording.count(study.unlabeled.size, "row")
        whole = (
            f"the population behind only the {lacking} without {label}, such as dropouts, and "
            "not the whole table"
        )
    elif kappa == 0:
        whole = f"the population behind the {wording.count(study.unlabeled.size, 'unlabeled row')}"
    else:
        unlabeled = wording.count(study.unlabeled.size, "unlabeled row")
        whole = f"the population behind the {labeled} and the {unlabeled}"
        if kappa == len(study.labeled) / (len(study.labeled) + study.unlabeled.size):
            whole += " together"
        else:
            whole += f", mixed {wording.percent(kappa)} to {wording.percent(1 - kappa)}"
    if design.of_these_rows:
        size = len(study.labeled) + (study.unlabeled.size if study.unlabeled else 0)
        whole = f"exactly these {size:,} rows"
    if study.roles.weights is not None:
        whole += f", weighted by {study.roles.weights}"
    return f"among {among} in {whole}" if among else f"in {whole}"


def drawn_chances(answer: Answer) -> list[float]:
    """The labeled rows' least and greatest, if `choose` drew them."""
    design = answer.sampling_design
    column, chances = design.study.roles.labeling, design.study.labeled.labeling
    if chances is None or design.unlabeled is None:
        return []
    is_drawn = column == answer.call.header.find(LABEL_CHANCE)
    return [float(chances.min()), float(chances.max())] if is_drawn else []


def _sampling_assumptions(answer: Answer) -> list[str]:
    designs = [findings.design for one in answer.by_outcome for findings in one.findings]
    if answer.in_place_of_missing_at_random:
        return [answer.in_place_of_missing_at_random, _independence(answer.sampling_design)]
    # Where the labels depart from the draw, as by skipped rows, there is an assumption after all.
    by_design = [_BY_DESIGN] if drawn_chances(answer) and not answer.call.warnings else []
    if answer.imputes:
        return [*(by_design or _of_partly_observed(answer)), _independence(answer.sampling_design)]
    design = next((design for design in designs if design.unlabeled is not None), designs[0])
    study, assumptions = design.study, list[str](by_design)
    columns = {one.study.response.source.column for one in designs if not one.predicts_itself}
    outcome = study.response.source.column if len(columns) == 1 else "each outcome"
    alike = "mean" if study.response.derived is None else "distribution"
    if design.unlabeled is not None and not by_design:
        known = ["the covariates"] * bool(study.layout.covariates)
        known += [] if study.layout.treatment is None else [str(study.layout.treatment.name)]
        predictions = set(study.roles.predictions)
        known += [str(study.response.per)] * (study.response.per in predictions)
        known += ["the predictions"] * bool(predictions - {study.response.per})
        known += study.auxiliary_phrases
        given = f"given {wording.listed(known)}, " if known else ""
        if study.single_table:
            assumptions.append(
                f"Missing at random: {given}whether {outcome} is recorded does not depend "
                "on its value."
            )
        else:
            assumptions.append(
                f"One outcome model: {given}{outcome} has the same {alike} in the unlabeled "
                "rows as in the labeled ones."
            )
    if design.has_surrogates and study.layout.treatment is not None and not design.assignment:
        assumptions.append(
            "The covariates alone remove confounding in the unlabeled rows too, even if "
            f"{study.layout.treatment.name} was randomised in the labeled ones."
        )
    return [*assumptions, _independence(design)]


def _of_partly_observed(answer: Answer) -> list[str]:
    designs = [one.sampling_design for one in answer.by_outcome]
    design = next((design for design in designs if design.unlabeled is not None), designs[0])
    hidden = wording.listed(list(map(str, answer.partly_observed)))
    given = "the other columns" + " and the predictions" * design.has_predictions
    given += "".join(f", and {phrase}" for phrase in design.study.auxiliary_phrases)
    if design.unlabeled is None:
        return []
    if design.study.single_table:
        return [
            f"Missing at random: given {given}, whether a row is labeled does not depend on "
            f"{hidden}."
        ]
    return [
        f"One model: given {given}, the distribution of {hidden} is the same in the unlabeled rows "
        "as in the labeled ones."
    ]


def _independence(design: Design) -> str:
    cluster = design.study.roles.cluster
    if design.of_these_rows:
        units = "Rows" if cluster is None else f"The clusters in {cluster}"
        return f"{units} got their labels independently."
    return (
        f"{'Rows' if cluster is None else f'The clusters in {cluster}'} are sampled independently."
    )


def has_several_responses(records: Records) -> bool:
    """Whether the table is about more than the outcome, or the class, of its first row."""
    return records["overview"]["responses"] > 1


def is_ranking(records: Records) -> bool:
    """Whether that is the answer, so that the table's first row is no more than any other."""
    return "ranking" in records and records["ranking"]["reference"] is None


def is_leaderboard(records: Records) -> bool:
    """Whether the ranking has all the table's rows."""
    return is_ranking(records) and not has_several_responses(records)


def title(record: Record) -> str:
    """Of the table's rows, such as "ATE" or "ATE (odds ratio)"."""
    return _with_scale(record["estimand"], record["scale"])


def first_row(record: Record) -> str:
    """Its name, such as "ATE (odds ratio)" or "Score of alder"."""
    return record.get("title") or title(record)


def notation(record: Record) -> wording.Notation:
    """Of the table's leading rows."""
    return wording.Notation.of(record["scale"])


def headline(record: Record) -> dict[str, str]:
    """The formatted figures at the top of a report."""
    se, (low, high) = record["se"], record["ci"]
    written = notation(record)
    return {
        "estimand": first_row(record),
        "estimate": written.number(record["estimate"], se),
        "interval_name": f"{wording.level(record['level'])} {record['interval']}",
        "interval": written.interval(low, high, se),
        "se_name": "posterior SD" if "credible" in record["interval"] else "standard error",
        "se": written.size(se),
        "p_value": wording.p_value(record["p_value"]),
        "null": {0: "zero", 1: "one"}.get(record["null"], f"{record['null']:g}"),
    }


def fitting(record: Record) -> dict[str, str]:
    """How the estimate was made, by subject."""
    folds, repeats, names = record["folds"], record["repeats"], record["covariates"]
    split = "no cross-fitting" if folds == 1 else f"{folds} folds"
    split += f" drawn {repeats} times" * (repeats > 1)
    shown = [wording.shortened(name) for name in names[:_MAX_NAMES]]
    while sum(map(len, shown)) > _MAX_LETTERS:
        shown.pop()
    covariates = wording.some_of([*shown, *names[len(shown) :]], len(shown))
    return {
        "Method": f"{_METHODS[record['method']]}, {split}, seed {record['seed']}",
        **{_MODELS.get(name, name.capitalize()): text for name, text in record["models"].items()},
        "Covariates": covariates or "none",
    }


TOPIC = Topic("overview", distil)
