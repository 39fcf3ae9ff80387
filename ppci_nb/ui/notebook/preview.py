"""What a run will do with the rows and the columns, said before it starts."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from ppci_nb import wording
from ppci_nb.analysis import checked_call, first_analysis
from ppci_nb.data.outcomes import as_names
from ppci_nb.errors import InputError, Message
from ppci_nb.io.files import File
from ppci_nb.labels import open_pool, wish_of
from ppci_nb.progress import watch
from ppci_nb.ui.grammar.binding import spelling
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.parser import Command, OptionError
from ppci_nb.ui.grammar.scope import column_names, row_count
from ppci_nb.ui.grammar.vocabulary import CHOOSE_FLAGS
from ppci_nb.ui.notebook.lookalikes import Lookalike

# Checks hold up the kernel at every edit, so larger tables are checked by the run itself.
_MAX_CELLS = 5_000_000
_MAX_BYTES = 2_000_000
_NAME_COLUMNS = ("column", "columns", "terms", "predictions", "policy", "labeling", "cost")
_AS_THE_RUN_SEES_IT = "it tracks the outcome, and moves with the treatment"
_MOST_NAMED = 30
_TARGETS = {
    "pooled": "all of them",
    "unlabeled": "the unlabeled ones",
    "labeled": "the labeled ones",
}


@dataclass(frozen=True)
class Preview:
    """What the run will find, from the very steps with which it starts."""

    n_labeled: int = 0
    n_unlabeled: int = 0
    covariates: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    lookalikes: tuple[Lookalike, ...] = ()
    """The covariates that the run would warn of. The form asks about them instead."""


def is_causal(command: Command) -> bool:
    """Whether the covariates are adjusted for, and do not merely help to predict."""
    estimand, treatment = command.subcommand.estimand, command.subcommand.options.get("treatment")
    if treatment is not None and (treatment.required or "treatment" in command.flags):
        return True
    return estimand is not None and estimand.words.is_causal


def terms_flag(command: Command) -> str | None:
    """The flag for the terms of a regression, if the estimand has one."""
    return next((flag.name for flag in command.subcommand.flags if flag.kind == "terms"), None)


def is_quick(call: Call, frame: pd.DataFrame | None) -> bool:
    roles = (call.arguments()[1].get(role) for role in ("covariates", "predictions"))
    if any(getattr(name, "encoder", None) for names in roles for name in as_names(names)):
        return False  # A model may take minutes to encode them.
    return is_small(frame) and is_small(call.arguments()[1].get("unlabeled", frame))


def preview_of(command: Command, call: Call, frame: Any) -> Preview:
    """Raises what the run would raise before fitting."""
    keywords = call.arguments()[1]
    estimand = keywords.pop("estimand")
    if command.subcommand.task:
        wish = {flag.name: keywords.pop(flag.name, flag.default) for flag in CHOOSE_FLAGS}
        cost, key = wish.pop("cost"), wish.pop("key")
        wish_of(**wish)
        open_pool(frame, estimand, cost, key, **keywords)
        return Preview()
    with watch(lambda label, done, total: None):
        checked = checked_call(frame, estimand, keywords)
        studies = [design.study for design in first_analysis(checked).designs]
    names = [covariate.name for covariate in studies[0].layout.covariates]
    used = {covariate.name for study in studies for covariate in study.layout.covariates}
    if (adjusted := estimand.adjusted_for(checked)) is not None:
        names, used = list(adjusted), set(adjusted)
    names, used = checked.as_given(names), {*checked.as_given(used)}
    warnings = dict.fromkeys(warning for study in studies for warning in study.warnings)
    lookalikes = {
        warning: Lookalike(
            spelling(warning.column), spelling(study.response.column), _AS_THE_RUN_SEES_IT
        )
        for study in reversed(studies)
        for warning in study.warnings
        if isinstance(warning, Message)
        and warning.code == "prediction-as-covariate"
        and warning.column in names
    }
    unused = [spelling(name) for name in frame.columns if name not in used]
    sampled = next((study for study in studies if study.unlabeled), studies[0])
    return Preview(
        len(sampled.labeled),
        sampled.unlabeled.size if sampled.unlabeled else 0,
        tuple(map(spelling, names)),
        tuple(name for name in unused if role_of(name, command) == "covariates"),
        tuple(warning for warning in warnings if warning not in lookalikes),
        tuple(lookalikes.values()),
    )


def is_small(table: Any) -> bool:
    path = table.path if isinstance(table, File) else table
    if isinstance(path, str | os.PathLike):
        return os.path.isfile(path) and os.path.getsize(path) <= _MAX_BYTES
    rows = row_count(table)
    return rows is not None and rows * len(column_names(table)) <= _MAX_CELLS


def blame(problem: Exception | str, command: Command) -> str | None:
    """The flag whose field is the place to mend an error or a warning, if that is known."""
    if not isinstance(problem, InputError | Message):
        return None
    if isinstance(problem, OptionError):
        return problem.option
    options = command.subcommand.options
    # An estimand's field goes by its keyword, unless an option of `estimate` has that name.
    flags = {option.keyword: option.name for option in command.subcommand.flags}
    if problem.option in options:
        return problem.option
    if problem.option in flags:
        return flags[problem.option]
    return None if problem.column is None else role_of(spelling(problem.column), command)


def role_of(column: str, command: Command) -> str:
    """The flag that names a column. One that none names falls to the covariates."""
    for name, words in reversed(list(command.flags.items())):
        kind = command.subcommand.options[name].kind
        if kind in _NAME_COLUMNS and column in words and name != "categorical":
            return name
        if kind == "predictions" and any(word.endswith(f"={column}") for word in words):
            return name
    if terms := terms_flag(command):
        formula = " ".join(command.flags.get(terms, ()))
        if re.search(rf"(?<!\w){re.escape(column)}(?!\w)", formula):
            return terms
    return "covariates"


def summary_html(
    command: Command,
    preview: Preview | None,
    at_most: Sequence[str],
    predictions: Mapping[str, Sequence[str]],
) -> str:
    """With no `preview`, the tables were too large to check, and `at_most` is all that is known."""
    estimand, facts = command.subcommand.estimand, {}
    if preview is not None:
        rows = f"{preview.n_labeled:,} labeled and {preview.n_unlabeled:,} unlabeled."
        target = _TARGETS.get(command.word("target") or "pooled", "a mix of the two")
        if preview.n_unlabeled and not (estimand and estimand.words.is_for_a_subgroup):
            rows += f" The answer is for {target}."
        facts["Rows"] = rows
    covariates = _names(at_most if preview is None else preview.covariates) or "nothing"
    if preview is None and at_most:
        covariates = f"at most {covariates}. The tables are too large to check at every edit."
    if terms_flag(command):
        facts["Adjusts for"] = "the terms alone"
    if is_causal(command):
        facts["Adjusts for"] = covariates
    elif preview is None or preview.n_unlabeled:
        facts["Predicts from"] = covariates
    pairs = [f"{_names([name])} for {_names(targets)}" for name, targets in predictions.items()]
    facts["Predictions"] = "; ".join(pairs) or "none"
    if preview is not None and preview.unused:
        facts["Leaves out"] = _names(preview.unused)
    items = "".join(f"<dt>{subject}</dt><dd>{fact}</dd>" for subject, fact in facts.items())
    return f'<dl class="ppci-summary">{items}</dl>'


def _names(names: Sequence[str]) -> str:
    return wording.some_of([f"<code>{escape(name)}</code>" for name in names], _MOST_NAMED)
