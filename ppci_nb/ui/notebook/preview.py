"""What a run will do with the rows and the columns, said before it starts."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from ppci_nb import wording
from ppci_nb.analysis import open_call, prepare
from ppci_nb.estimands import DiD
from ppci_nb.estimands.did.table import LongTable
from ppci_nb.io.files import File
from ppci_nb.io.origin import show
from ppci_nb.labels import open_pool, wish_of
from ppci_nb.progress import watch
from ppci_nb.ui.grammar.binding import spelling
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.parser import Command, OptionError
from ppci_nb.ui.grammar.scope import column_names, row_count
from ppci_nb.ui.notebook.lookalikes import Lookalike

# Checks hold up the kernel at every edit, so larger tables are checked by the run itself.
_MAX_CELLS = 5_000_000
_MAX_BYTES = 2_000_000
_NAME_COLUMNS = ("column", "columns", "terms", "predictions", "policy", "labeling", "cost")
_WISH = {"budget": None, "width": None, "sd": None, "aim": "first", "uniform_share": 0.2}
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
    kind = command.subcommand.estimand
    return "treatment" in command.flags or kind not in ("Mean", "Quantile", "Coefficients")


def is_quick(call: Call, frame: pd.DataFrame | None) -> bool:
    return is_small(frame) and is_small(call.arguments()[1].get("unlabeled", frame))


def preview_of(command: Command, call: Call, frame: Any) -> Preview:
    """Raises what the run would raise before fitting."""
    keywords = call.arguments()[1]
    estimand = keywords.pop("estimand")
    if command.subcommand.task:
        wish_of(**{name: keywords.pop(name, usual) for name, usual in _WISH.items()})
        open_pool(frame, estimand, keywords.pop("cost", None), **keywords)
        return Preview()
    with watch(lambda label, done, total: None):
        studies = [own.study for own in prepare(frame, estimand=estimand, **keywords).designs]
    names = [own.name for own in studies[0].layout.covariates]
    used = {own.name for study in studies for own in study.layout.covariates}
    if isinstance(estimand, DiD):  # Its designs only fill in the outcome.
        names = list(LongTable.of(open_call(frame, estimand, keywords), estimand).covariates)
        used = set(names)
    warnings = dict.fromkeys(warning for study in studies for warning in study.warnings)
    lookalikes = {
        warning: Lookalike(spelling(name), spelling(study.response.column), _AS_THE_RUN_SEES_IT)
        for study in reversed(studies)
        for warning in study.warnings
        for name in names
        if warning.startswith(f"{show(name)} looks like a prediction")
    }
    unused = [spelling(name) for name in frame.columns if name not in used]
    sampled = next((own for own in studies if own.unlabeled), studies[0])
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


def blame(error: Exception, command: Command, frame: pd.DataFrame | None) -> str | None:
    """The option whose field is the place to mend this, if the message tells."""
    if isinstance(error, OptionError):
        return error.name
    message = str(error)
    first_sentence = message.partition(". ")[0]
    if "unlabeled" in command.flags and "the unlabeled table" in first_sentence:
        return "unlabeled"
    if "terms" in command.flags and re.search(r"\b(formula|terms?)\b", first_sentence):
        return "terms"
    mentions = [
        (message.find(show(column)), role_of(spelling(column), command))
        for column in (() if frame is None else frame.columns)
        if isinstance(column, str)
    ]
    for name in command.subcommand.options:
        keyword = re.search(rf"(?<![\w-])(?:--{name}\b|{name}=)", message)
        mentions.append((keyword.start() if keyword else -1, name))
    return min((found for found in mentions if found[0] >= 0), default=(0, None))[1]


def role_of(column: str, command: Command) -> str:
    """The flag that names a column. One that none names falls to the covariates."""
    for name, words in reversed(list(command.flags.items())):
        kind = command.subcommand.options[name].kind
        if kind in _NAME_COLUMNS and column in words and name != "categorical":
            return name
        if kind == "predictions" and any(word.endswith(f"={column}") for word in words):
            return name
    formula = " ".join(command.flags.get("terms", ()))
    return "terms" if re.search(rf"(?<!\w){re.escape(column)}(?!\w)", formula) else "covariates"


def summary_html(
    command: Command,
    preview: Preview | None,
    at_most: Sequence[str],
    predictions: Mapping[str, Sequence[str]],
) -> str:
    """With no `preview`, the tables were too large to check, and `at_most` is all that is known."""
    name, facts = command.subcommand.name, {}
    if preview is not None:
        rows = f"{preview.n_labeled:,} labeled and {preview.n_unlabeled:,} unlabeled."
        target = _TARGETS.get(command.word("target") or "pooled", "a mix of the two")
        is_for_target = preview.n_unlabeled and name not in ("att", "late", "did")
        facts["Rows"] = rows + f" The answer is for {target}." * bool(is_for_target)
    covariates = _names(at_most if preview is None else preview.covariates) or "nothing"
    if preview is None and at_most:
        covariates = f"at most {covariates}. The tables are too large to check at every edit."
    elif name == "did" and preview is not None and preview.covariates:
        covariates += ", less any that is constant in a comparison or only names its rows"
    if name == "coefficients":
        facts["Adjusts for"] = "the terms alone"
    if is_causal(command):
        facts["Adjusts for"] = covariates
    elif preview is None or preview.n_unlabeled:
        facts["Predicts from"] = covariates
    pairs = [f"{_names([own])} for {_names(targets)}" for own, targets in predictions.items()]
    facts["Predictions"] = "; ".join(pairs) or "none"
    if preview is not None and preview.unused:
        facts["Leaves out"] = _names(preview.unused)
    items = "".join(f"<dt>{subject}</dt><dd>{fact}</dd>" for subject, fact in facts.items())
    return f'<dl class="ppci-summary">{items}</dl>'


def _names(names: Sequence[str]) -> str:
    shown = [f"<code>{escape(name)}</code>" for name in names[:_MOST_NAMED]]
    more = len(names) - len(shown)
    return wording.listed(shown + [f"{more:,} more"] * (more > 0))
