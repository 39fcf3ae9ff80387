"""Problems with the data, found before the run, and the field that each belongs beside."""

import os
import re
from typing import Any

import pandas as pd

from ppci_nb.analysis import prepare
from ppci_nb.io.files import File
from ppci_nb.io.origin import show
from ppci_nb.progress import watch
from ppci_nb.ui.grammar.binding import spelling
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.parser import Command, OptionError
from ppci_nb.ui.grammar.scope import column_names, row_count

# Checks hold up the kernel at every edit, so larger tables are checked by the run itself.
_MAX_CELLS = 5_000_000
_MAX_BYTES = 2_000_000
_NAME_COLUMNS = ("column", "columns", "terms", "predictions", "policy", "labeling")


def check_before_run(call: Call, frame: pd.DataFrame | None) -> tuple[str, ...]:
    """Raise what `estimate` would raise before fitting, and return its doubts about the data."""
    keywords = call.arguments()[1]
    if not all(_is_small(table) for table in (frame, keywords.get("unlabeled", frame))):
        return ()
    with watch(lambda label, done, total: None):
        designs = prepare(frame, **keywords).designs
    return tuple(dict.fromkeys(doubt for design in designs for doubt in design.study.doubts))


def _is_small(table: Any) -> bool:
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
        (message.find(show(column)), _role_of(spelling(column), command))
        for column in (() if frame is None else frame.columns)
        if isinstance(column, str)
    ]
    for name in command.subcommand.options:
        keyword = re.search(rf"(?<![\w-])(?:--{name}\b|{name}=)", message)
        mentions.append((keyword.start() if keyword else -1, name))
    return min((found for found in mentions if found[0] >= 0), default=(0, None))[1]


def _role_of(column: str, command: Command) -> str:
    for name, words in reversed(list(command.flags.items())):
        kind = command.subcommand.options[name].kind
        if kind in _NAME_COLUMNS and column in words:
            return name
        if kind == "predictions" and any(word.endswith(f"={column}") for word in words):
            return name
    formula = " ".join(command.flags.get("terms", ()))
    return "terms" if re.search(rf"(?<!\w){re.escape(column)}(?!\w)", formula) else "covariates"
