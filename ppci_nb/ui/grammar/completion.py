"""What may come next on an unfinished command line."""

import glob
import os
import re
from contextlib import suppress
from dataclasses import dataclass

import ppci_nb
from ppci_nb.errors import InputError
from ppci_nb.options import Option
from ppci_nb.ui.grammar.binding import spelling
from ppci_nb.ui.grammar.parser import is_flag, most_words, sort_words, split_subcommand
from ppci_nb.ui.grammar.scope import (
    Scope,
    column_names,
    is_choice,
    is_comparable,
    is_frame,
    is_result,
    suits,
)
from ppci_nb.ui.grammar.vocabulary import TASK_FLAGS, estimand_subcommands, subcommands
from ppci_nb.ui.grammar.words import Quoted, quote, scan

_TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".jsonl", ".gz", ".xlsx", ".parquet", ".feather"),
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"),
)
_TAKE_COLUMNS = ("column", "columns", "terms", "predictions", "labeling", "policy", "cost")
# What stands before a column within one word: the start of a formula, or the column predicted.
_STEMS = {"terms": re.compile(r".*[-+*/:(,~]\s*"), "predictions": re.compile(r".*=")}


@dataclass(frozen=True)
class Completions:
    fragment: str
    """The end of the line, which each completion replaces."""
    words: list[str]
    kind: str = ""


def complete(text: str, scope: Scope) -> Completions:
    """Complete the text between `%ppci` and the cursor."""
    tokens = list(scan(re.sub(r"(?<!\S)(--[\w-]+)=$", r"\1 ", text)))
    typed, fragment = "", ""
    if tokens and tokens[-1].end == len(text):
        last = tokens.pop()
        typed, fragment = last.word, text[last.start :]
    try:
        kind, candidates = _candidates([token.word for token in tokens], typed, scope)
    except InputError:
        return Completions(fragment, [])
    start = _plainly(typed)
    words = [word for word in candidates if _plainly(word).startswith(start)]
    if kind != "flag":
        words = [quote(Quoted(word) if isinstance(typed, Quoted) else word) for word in words]
    if kind == "terms" and isinstance(typed, Quoted) and _STEMS[kind].match(typed):
        words = [word[:-1] for word in words]  # the formula may go on, so its quote stays open
    return Completions(fragment, words, kind)


def _plainly(word: str) -> str:
    return word.replace("`", "").casefold()


def table_files(prefix: str = "") -> list[str]:
    """The files whose paths start so and that look like tables."""
    return [path for path in _paths(prefix) if path.lower().endswith(_TABLE_SUFFIXES)]


def _paths(prefix: str) -> list[str]:
    return sorted(glob.glob(glob.escape(prefix) + "*"))


def _candidates(words: list[str], typed: str, scope: Scope) -> tuple[str, list[str]]:
    if not words:
        return "subcommand", list(subcommands())
    if words[0] not in subcommands():
        return "", []
    if words[0] in TASK_FLAGS and len(words) == 1:
        choices = scope.names(is_choice) if words[0] == "label" else []
        return "subcommand", [*estimand_subcommands(), *choices]
    subcommand, rest = split_subcommand(words)
    flags, loose = sort_words(subcommand, rest)
    if not (typed == "-" or is_flag(typed)):
        option = subcommand.options[next(reversed(flags))] if flags else None
        if option is not None and len(flags[option.name]) != most_words(option):
            values = _values(subcommand.offered(option), loose[0] if loose else "", typed, scope)
            return option.kind, [value for value in values if value not in flags[option.name]]
        if subcommand.takes_several:
            return "result", scope.names(is_comparable)
        if not loose and subcommand.subject == "RESULT":
            return "result", scope.names(is_result)
        if not loose:
            return "table", _tables(typed, scope)
    unused = [option.flag for name, option in subcommand.options.items() if name not in flags]
    return "flag", [*unused, "--help"]


def _values(option: Option, table: str, typed: str, scope: Scope) -> list[str]:
    if option.kind == "table":
        return _tables(typed, scope)
    values = list(option.choices)
    if is_suited := suits(option):
        values += scope.names(is_suited)
    if option.kind in _TAKE_COLUMNS:
        names = [spelling(column) for column in _columns(table, scope)]
        values += names
        if option.kind in _STEMS and (stem := _STEMS[option.kind].match(typed)):
            in_formula = option.kind == "terms"
            values += [
                stem[0] + (f"`{name}`" if in_formula and not name.isidentifier() else name)
                for name in names
                if f"{name}=" != stem[0]
            ]
    return values


def _columns(word: str, scope: Scope) -> list[object]:
    table = scope.find(word)
    if not is_frame(table) and os.path.exists(word):
        with suppress(InputError):
            table = ppci_nb.File(word).read(rows=1)
    return column_names(table)


def _tables(typed: str, scope: Scope) -> list[str]:
    owner = typed.rpartition(".")[0]
    members = Scope(getattr(scope.find(owner), "__dict__", {})).names(is_frame)
    folders = [path + os.sep for path in _paths(typed) if typed and os.path.isdir(path)]
    dotted = [f"{owner}.{member}" for member in members]
    return [*scope.names(is_frame), *dotted, *table_files(typed), *folders]
