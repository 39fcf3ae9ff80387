"""The form's fields, kept consistent with one another, and the command that they spell."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from threading import RLock
from typing import Any

import pandas as pd

from ppci_nb.data import read_table
from ppci_nb.options import OPTIONS, Option
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming
from ppci_nb.ui.grammar.scope import MISSING, Scope, column_names, row_count
from ppci_nb.ui.grammar.tables import bind_tables, takes
from ppci_nb.ui.grammar.vocabulary import (
    ESTIMANDS,
    FILE_OPTIONS,
    UNLABELED_FILE_OPTIONS,
    Subcommand,
)
from ppci_nb.ui.notebook.columns import Choice, Column, Offers, describe_columns
from ppci_nb.ui.notebook.fields import Field, Picker, make_field
from ppci_nb.ui.notebook.predictions import PredictionsField
from ppci_nb.ui.notebook.sources import TablePicker
from ppci_nb.ui.notebook.terms import TermsField

_DATA = Option("data", None, "table", "Rows that are labeled, or partly so.", required=True)
_ESTIMAND = Option("estimand", "ate", "choice", "", tuple(ESTIMANDS))
# The first outcome is the headline, so the form asks for it apart from the others.
_OUTCOME = replace(OPTIONS["outcome"], kind="column")
MORE_OUTCOMES = Option(
    "more_outcomes",
    None,
    "columns",
    "Further outcomes, for the same table of estimates.",
    advanced=True,
)
_NO_UNLABELED = "Optional. Leave it out if the first table has the unlabeled rows."
_ABOUT_THE_DATA = (
    "treated",
    "control",
    "terms",
    "labeling",
    "more_outcomes",
    "predictions",
    "per",
    "cluster",
    "weights",
    "by",
    "bounds",
)
_ROLES = ("outcome", "treatment", MORE_OUTCOMES.name, "predictions")
OWN_OPTIONS = {option.name: option for sub in ESTIMANDS.values() for option in sub.own}
SETTINGS = {"data": FILE_OPTIONS, "unlabeled": UNLABELED_FILE_OPTIONS}


class Inputs:
    def __init__(self, scope: Scope, defaults: Mapping[str, Any], changed: Callable[[], object]):
        self.scope = scope
        self.frame: pd.DataFrame | None = None
        """The labeled table, once it has been read."""
        self.unreadable: OptionError | None = None
        self._columns: dict[str, Column] = {}
        self._read_from: object = None
        self._changed = changed
        self._lock = RLock()
        self._editing = False
        self.tables = {
            option.name: TablePicker(option, scope, self._edited)
            for option in (_DATA, OPTIONS["unlabeled"])
        }
        estimand = Picker(_ESTIMAND, _ESTIMAND.default, self._edited)
        self._predictions = PredictionsField(OPTIONS["predictions"], None, self._edited)
        self.fields: dict[str, Field] = {
            "estimand": estimand,
            **self.tables,
            "predictions": self._predictions,
            "terms": TermsField(OWN_OPTIONS["terms"], None, self._edited),
        }
        settings = (*FILE_OPTIONS, *UNLABELED_FILE_OPTIONS)
        for option in (
            _OUTCOME,
            MORE_OUTCOMES,
            *OPTIONS.values(),
            *OWN_OPTIONS.values(),
            *settings,
        ):
            if option.name not in self.fields:
                default = defaults.get(option.name, option.default)
                self.fields[option.name] = make_field(option, default, self._edited)
        with self._quietly():
            estimand.offer([(f"{sub.title} ({name})", name) for name, sub in ESTIMANDS.items()])
        self.refresh()

    @property
    def subcommand(self) -> Subcommand:
        return ESTIMANDS[self.fields["estimand"].words()[0]]

    def word(self, name: str) -> str | None:
        return next(iter(self.fields[name].words()), None)

    def command(self, defaults: Mapping[str, Any]) -> Command:
        """Flags are left out only where they repeat a default that the user has not changed."""
        flags = {}
        for name, option in self.subcommand.options.items():
            words = self.fields[name].words() if self._applies(name) else ()
            if name == "outcome" and words:
                words += self._more_outcomes()
            usual = () if option.default is None else (str(option.default),)
            if name in defaults or words not in ((), usual):
                flags[name] = words or usual
        return Command(self.subcommand, self.word("data"), flags)

    def set(self, **words: tuple[str, ...]) -> None:
        """Fill fields in this order, so that each sees the choices left by those before it."""
        with self._quietly():
            for name, value in words.items():
                if name in self.tables and value:
                    self.tables[name].choose(*value)
                else:
                    self.fields[name].set(*value)
                self._settle()
        self._changed()

    def set_example(self, variable: str, example: Any) -> None:
        """Ask an example's own question, with nothing left over from other data."""
        chosen = {
            "data": f"{variable}.data",
            "unlabeled": None if example.unlabeled is None else f"{variable}.unlabeled",
            "estimand": example.estimand,
            "outcome": example.outcome,
            "treatment": example.treatment,
        }
        chosen |= dict.fromkeys(_ABOUT_THE_DATA) | {"target": "pooled", "scale": "difference"}
        chosen |= {"family": "linear", "q": "0.5"}
        chosen |= dict(example.options)
        words = {name: () if word is None else (word,) for name, word in chosen.items()}
        self.set(**words, covariates=tuple(example.covariates))

    def covariates(self) -> list[Choice]:
        """The columns that the present command may adjust for."""
        field = self.fields["covariates"]
        return [(word, word) for word in field.words() or field.control.options]

    def refresh(self, reread: bool = False) -> bool:
        """Catch up with the notebook's variables. Tells whether the labeled table has changed."""
        with self._quietly():
            before = self._read_from
            if reread:
                self._read_from = None
            self._settle()
            return self._read_from != before

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Edits inside are the form's own, not the user's. Cells and clicks may overlap in time."""
        with self._lock:
            before, self._editing = self._editing, True
            try:
                yield
            finally:
                self._editing = before

    def _edited(self) -> None:
        with self._lock:
            if not self._editing:
                self.refresh()
                self._changed()

    def _applies(self, name: str) -> bool:
        for table, settings in SETTINGS.items():
            for option in settings:
                if option.name == name:
                    return takes(self._source(table), option.keyword or name)
        options = self.subcommand.options
        if name == MORE_OUTCOMES.name:
            return not self.subcommand.has_one_outcome
        if name in ("treated", "control") and name in options:
            return options["treatment"].required or self.word("treatment") is not None
        return name in self.fields and name in options

    def _more_outcomes(self) -> tuple[str, ...]:
        return self.fields[MORE_OUTCOMES.name].words() if self._applies(MORE_OUTCOMES.name) else ()

    def _source(self, table: str) -> Any:
        word = self.word(table)
        value = None if word is None else self.scope.find(word)
        return word if value is MISSING else value

    def has_settings(self, table: str) -> bool:
        return any(self._applies(option.name) for option in SETTINGS[table])

    def _settle(self) -> None:
        for picker in self.tables.values():
            picker.refresh()
        self._read()
        self._describe_tables()
        self.fields["estimand"].explain(self.subcommand.help)
        for name in ("treatment", "covariates", "predictions"):
            if name in self.subcommand.options:
                self.fields[name].adapt(self.subcommand.options[name], self.subcommand.name)
        offers = self._settle_roles()
        for name, field in self.fields.items():
            if name == "estimand" or name in self.tables:
                continue
            field.show(self._applies(name))
            if name not in _ROLES:
                field.offer(offers(field.option))
            field.words()

    def _settle_roles(self) -> Offers:
        """Each of `_ROLES` in turn takes its columns out of the choices of those after it."""
        offers = Offers(self.scope, self._columns, self.subcommand.name)
        for name in filter(self._applies, _ROLES):
            self.fields[name].offer(offers(self.fields[name].option))
            if name == "outcome":
                offers = replace(offers, outcome=self.word(name))
            elif name == "treatment":
                offers = replace(offers, treatment=self.word(name))
            elif name == MORE_OUTCOMES.name:
                offers = replace(offers, more_outcomes=self._more_outcomes())
        outcomes = [name for name in (offers.outcome, *offers.more_outcomes) if name is not None]
        self._predictions.offer_targets(outcomes, list(self._columns))
        return replace(offers, predictions=self._predictions.chosen())

    def _read(self) -> None:
        flags = {
            option.name: self.fields[option.name].words()
            for option in FILE_OPTIONS
            if self._applies(option.name) and self.word(option.name)
        }
        word = self.word("data")
        value = self.scope.find(word) if word else None
        source = (word, flags, id(value), column_names(value), row_count(value))
        if source == self._read_from:
            return
        self._read_from, self.frame, self._columns, self.unreadable = source, None, {}, None
        if word is None:
            return
        try:
            with blaming("data"):
                table = bind_tables(Command(self.subcommand, word, flags), self.scope)["data"]
                self.frame = read_table(table.value)
        except OptionError as error:
            self.unreadable = error
        else:
            self._columns = describe_columns(self.frame)

    def _describe_tables(self) -> None:
        self.tables["data"].explain(_DATA.help if self.frame is None else _size(self.frame))
        word = self.word("unlabeled")
        if word is None:
            self.tables["unlabeled"].explain(_NO_UNLABELED)
        else:
            size = _size(self.scope.find(word))
            self.tables["unlabeled"].explain(size or "Read in pieces when you run.")


def _size(table: Any) -> str:
    rows = row_count(table)
    return "" if rows is None else f"{rows:,} rows, {len(column_names(table)):,} columns"
