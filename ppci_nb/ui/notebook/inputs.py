"""The form's fields, kept consistent with one another, and the command that they spell."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from threading import RLock
from typing import Any

import pandas as pd

from ppci_nb.estimands.declaration import Feature, Flag
from ppci_nb.options import OPTIONS, Option
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.scope import MISSING, Scope
from ppci_nb.ui.grammar.tables import takes
from ppci_nb.ui.grammar.vocabulary import (
    CHOOSE_FLAGS,
    FILE_OPTIONS,
    INTO,
    RATINGS,
    UNLABELED_FILE_OPTIONS,
    Subcommand,
    estimand_subcommands,
    for_task,
)
from ppci_nb.ui.notebook.columns import Offers
from ppci_nb.ui.notebook.fields import Field, Picker, make_field
from ppci_nb.ui.notebook.jobs import JobPicker
from ppci_nb.ui.notebook.lookalikes import Lookalike, Role, Suggestions, find_lookalikes
from ppci_nb.ui.notebook.phrasing import ABOUT_CHOOSING, CHOOSE, questions
from ppci_nb.ui.notebook.preview import is_causal, role_of
from ppci_nb.ui.notebook.role_fields import CovariatesField, PredictionsField, TermsField
from ppci_nb.ui.notebook.sources import Reading, TablePicker, free_name, size_of

State = dict[str, list[str]]
_DATA = Option("data", None, "table", "Rows that are labeled, or partly so.", required=True)
# The first outcome is the headline, so the form asks for it apart from the others.
_OUTCOME = replace(OPTIONS["outcome"], kind="column")
_MORE_OUTCOMES = Option(
    "more_outcomes", None, "columns", "Further outcomes, for the same table of estimates."
)
_NO_UNLABELED = "Optional. Leave it out if the first table has the unlabeled rows."
_ABOUT_THE_DATA = (
    *("labeling", "more_outcomes", "predictions", "per", "cluster", "weights", "by", "bounds"),
    *("target", "missing", "categorical", "ratings", "propensity"),
)
_IN_TURN = ("outcome", "treatment", _MORE_OUTCOMES.name, "predictions")
"""Each of these roles takes its columns out of the choices of those after it."""
_OF_CHOOSING = {option.name for option in CHOOSE_FLAGS}
SETTINGS = {"data": FILE_OPTIONS, "unlabeled": UNLABELED_FILE_OPTIONS}


class Inputs:
    def __init__(
        self, scope: Scope, defaults: Mapping[str, Any], changed: Callable[[], object]
    ) -> None:
        self.scope, self._changed = scope, changed
        self.reading = Reading(scope)
        self._lock, self._editing = RLock(), False
        self._lookalikes: tuple[object, list[Lookalike]] = None, []
        self._warned: Sequence[Lookalike] = ()
        self.tables = {
            option.name: TablePicker(option, scope, self._edited)
            for option in (_DATA, OPTIONS["unlabeled"])
        }
        self.fields: dict[str, Field] = {}
        self._unplaced: State = {}
        """Restored choices for the fields of an estimand that no cell has defined yet."""
        self._estimands = estimand_subcommands()
        first = next(iter(self._estimands))
        for name in ("question", "purpose"):
            self.fields[name] = Picker(
                Option(name, first, "choice", "", (first,)), first, self._edited
            )
        self._follow_estimands()
        self._outcome = Picker(_OUTCOME, None, self._edited)
        self.predictions = PredictionsField(OPTIONS["predictions"], None, self._edited)
        self.covariates = CovariatesField(OPTIONS["covariates"], None, self._edited)
        self.suggestions = Suggestions(self._answer)
        self.jobs = JobPicker(self.set)
        roles = (self._outcome, self.predictions, self.covariates)
        for field in (self.jobs, *self.tables.values(), *roles):
            self.fields[field.option.name] = field
        for option in (
            *(_MORE_OUTCOMES, RATINGS, *CHOOSE_FLAGS, *OPTIONS.values()),
            *(*FILE_OPTIONS, *UNLABELED_FILE_OPTIONS),
        ):
            if option.name not in self.fields:
                default = defaults.get(option.name, option.default)
                self.fields[option.name] = make_field(option, default, self._edited)
        self.fields["into"] = Field(INTO, free_name("fit", scope.variables), self._edited)

    @property
    def frame(self) -> pd.DataFrame | None:
        return self.reading.frame

    @property
    def is_choosing(self) -> bool:
        return self.word("question") == CHOOSE

    @property
    def estimand(self) -> Subcommand:
        return self._estimands[
            self.fields["purpose" if self.is_choosing else "question"].words()[0]
        ]

    @property
    def subcommand(self) -> Subcommand:
        return self._choosing[self.estimand.name] if self.is_choosing else self.estimand

    @property
    def name(self) -> str:
        """Of the variable that the answer goes in."""
        if self.is_choosing:
            return free_name("choice", self.scope.variables)
        return "".join(self.fields["into"].words())

    def avoid_names(self, taken: Sequence[str | None]) -> None:
        """Those in which other forms store their results, whether or not they have run."""
        field, names = self.fields["into"], {*filter(None, taken)}
        if field.default in names:
            field.default = free_name("fit", {*names, *self.scope.variables})
        if self.word("into") in names:
            with self._quietly():
                field.set(field.default)

    def variables(self) -> list[str]:
        """Those that the tables may come from."""
        return [str(self.word(name)).partition(".")[0] for name in self.tables]

    def word(self, name: str) -> str | None:
        return next(iter(self.fields[name].words()), None)

    def _words(self, name: str) -> tuple[str, ...]:
        return self.fields[name].words() if name in self.fields and self.applies(name) else ()

    def command(self, defaults: Mapping[str, Any]) -> Command:
        """Flags are left out only where they repeat a default that the user has not changed."""
        flags = {}
        for name, option in self.subcommand.options.items():
            words = () if option is INTO else self._words(name)
            if name == "outcome" and words:
                words += self._words(_MORE_OUTCOMES.name)
            usual = () if option.default is None else (str(option.default),)
            if name in defaults or words not in ((), usual):
                flags[name] = () if option is RATINGS else words or usual
        return Command(self.subcommand, self.word("data"), flags)

    def applies(self, name: str) -> bool:
        """Whether the question takes this field."""
        if name in ("question", "data"):
            return True
        if name in ("purpose", INTO.name):
            return self.is_choosing == (name == "purpose")
        if name == _MORE_OUTCOMES.name:
            return self.estimand.supports(Feature.OUTCOMES)
        if name == "propensity":
            return "treatment" in self.subcommand.options and self.word("treatment") is not None
        if name == RATINGS.name:
            return bool(self._words(_MORE_OUTCOMES.name))
        options = self.subcommand.options
        if name not in options:
            return False
        for table, settings in SETTINGS.items():
            if options[name] in settings:
                return takes(self._source(table), options[name].keyword or name)
        if options[name].kind == "level" and "treatment" in options:
            return self.word("treatment") is not None
        if name in _OF_CHOOSING:  # A fit has flags of the same names, for its follow-ups.
            return self.is_choosing
        return name != "target" or self.estimand.supports(Feature.TARGET)

    def arms_are_unclear(self) -> bool:
        """Whether the treatment has two values, and the user must say which is which."""
        column = self.reading.columns.get(self.word("treatment") or "")
        is_pair = column is not None and len(column.levels) == 2 and not column.tells_its_arms
        return is_pair and self.applies("treated") and not self._flags("treated", "control")

    def needed(self) -> list[str]:
        """The fields to show at once, in order."""
        treatment = self.reading.columns.get(self.word("treatment") or "")
        are_arms_plain = treatment is None or treatment.tells_its_arms
        folded = ("scale", "treated", "control") if are_arms_plain else ("scale",)
        names = [o.name for o in self.estimand.flags if not o.advanced and o.name not in folded]
        if self.is_choosing:
            names += ["budget", "width"]
        if self.jobs.job:
            names += self.jobs.job.in_view
        return ["outcome", "predictions", *names, "covariates"]

    def set(self, **words: tuple[str, ...]) -> None:
        """Fill fields in this order, so that each sees the choices left by those before it."""
        with self._quietly():
            for name, value in words.items():
                self._settle()
                self.fields[name].set(*value)
        self._edited()

    def set_example(self, variable: str, example: Any) -> None:
        """Ask an example's own question, with nothing left over from other data."""
        chosen = {
            "data": f"{variable}.data",
            "unlabeled": None if example.unlabeled is None else f"{variable}.unlabeled",
            "question": example.estimand,
            "outcome": example.outcome,
            "treatment": example.treatment,
            **example.estimand_options,
            "covariates": example.covariates,
            **example.options,
        }
        with self._quietly():
            for name, field in self.fields.items():
                if name in _ABOUT_THE_DATA or isinstance(field.option, Flag):
                    field.restore([])
            if self.jobs.job and example.estimand not in self.jobs.job.questions:
                self.jobs.restore([])
        # The example has said what these are.
        self.suggestions.declined = list(example.covariates)
        self.set(
            **{
                n: (value,) if isinstance(value, str) else (*(value or ()),)
                for n, value in chosen.items()
            }
        )

    def state(self) -> State:
        states = {name: field.state() for name, field in self.fields.items()}
        # Even the default, which would be fit_2 once this form has made fit.
        states["into"] = [self.fields["into"].control.value]
        states["declined"] = self.suggestions.declined
        return {name: list(state) for name, state in states.items() if state}

    def restore(self, state: State) -> None:
        """A field that `state` lacks goes back to its default."""
        with self._quietly():
            for name, field in self.fields.items():
                field.restore(state.get(name, []))
            self._unplaced = {
                name: words for name, words in state.items() if name not in self.fields
            }
            self.suggestions.declined = list(state.get("declined", []))
            self._settle()

    def lacking(self) -> list[str]:
        """The choices that cannot be honoured now. Without a table, that is all that is said."""
        names = SETTINGS if self.frame is None else self.fields
        wanted = (word for n in names if self.applies(n) for word in self.fields[n].lacking())
        # A column that is there has only been given another role.
        return [name for name in dict.fromkeys(wanted) if name not in self.reading.columns]

    def refresh(self, reread: bool = False) -> bool:
        """Catch up with the notebook's variables. Tells whether that changes the question."""
        with self._quietly():
            before = self.reading.version, self.command({})
            if reread:
                self.reading.forget()
            self._settle()
            return (self.reading.version, self.command({})) != before

    def default_covariates(self, command: Command) -> list[str]:
        """Those with no other role. The checks may leave some of them out."""
        roles = ["covariates", "by", *(flag.name for flag in self.estimand.flags)]
        columns = [name for name in self.covariates.offered if name in self.reading.columns]
        return [name for name in columns if role_of(name, command) in roles]

    def suggest(
        self, command: Command, adjusted: Sequence[str], warned: Sequence[Lookalike] = ()
    ) -> None:
        """Ask about columns that look like predictions, and those that the run would warn of."""
        chosen, self._warned = self.predictions.chosen(), warned
        found = {
            lookalike.column: lookalike for lookalike in (*warned, *self._find_lookalikes(command))
        }
        offered = [lookalike for name, lookalike in found.items() if name not in chosen]
        self.suggestions.offer(offered, adjusted, is_causal(command))

    def _find_lookalikes(self, command: Command) -> list[Lookalike]:
        outcomes = command.flags.get("outcome", ())
        if self.frame is None or not outcomes:
            return []
        # The columns that are predicted, or predict, stay in the search, so that it is not redone.
        others = replace(
            command, flags={n: w for n, w in command.flags.items() if n != "predictions"}
        )
        roles = [name for name in self.reading.columns if role_of(name, others) != "covariates"]
        key = (self.reading.version, outcomes, roles)
        if key != self._lookalikes[0]:
            elsewhere = self.reading.unlabeled_columns
            self._lookalikes = key, find_lookalikes(self.frame, outcomes, roles, elsewhere)
        return self._lookalikes[1]

    def _answer(self, lookalike: Lookalike, role: Role) -> None:
        with self._quietly():
            ticked = self.covariates.ticked()
            if role == "prediction":
                self.predictions.add(lookalike.column, lookalike.target)
            else:
                self.suggestions.declined.append(lookalike.column)
            if role == "none":
                self.covariates.name([name for name in ticked if name != lookalike.column])
            elif role == "as it is" and any(lookalike.column == w.column for w in self._warned):
                # Only naming it tells the run, and the equivalent line, that it is meant.
                self.covariates.set(*ticked)
        self._edited()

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

    def _source(self, table: str) -> Any:
        word = self.word(table)
        value = None if word is None else self.scope.find(word)
        return word if value is MISSING else value

    def _follow_estimands(self) -> None:
        """Offer those that are defined by now, with a field for each flag of any."""
        self._estimands, asked = estimand_subcommands(), questions()
        self._choosing = {name: for_task(CHOOSE, sub) for name, sub in self._estimands.items()}
        self.fields["question"].offer([(text, name) for name, text in asked.items()])
        self.fields["purpose"].offer([(asked[name], name) for name in self._estimands])
        for subcommand in self._estimands.values():
            for flag in subcommand.flags:
                if flag.name not in self.fields:
                    self._make_field(flag).restore(self._unplaced.pop(flag.name, []))
        # Estimands share a field by its name, so that a choice outlasts a change of question.
        for flag in self.estimand.flags:
            field = self.fields[flag.name]
            if (field.option.kind, field.default) != (flag.kind, flag.default):
                field = self._make_field(flag)
            field.option = flag

    def _make_field(self, flag: Option) -> Field:
        make = TermsField if flag.kind == "terms" else make_field
        self.fields[flag.name] = make(flag, flag.default, self._edited)
        return self.fields[flag.name]

    def _settle(self) -> None:
        self._follow_estimands()
        for picker in self.tables.values():
            picker.refresh()
        names = [
            "unlabeled",
            *(option.name for settings in SETTINGS.values() for option in settings),
        ]
        self.reading.follow(Command(self.subcommand, self.word("data"), self._flags(*names)))
        self._outcome.allow_new_column(self.is_choosing)
        offers, asked = self._settle_roles(), self.subcommand
        adjusts = is_causal(Command(asked, None, self._flags("treatment")))
        for name in filter(self.applies, self.fields):
            field = self.fields[name]
            if name in ("question", "purpose", *self.tables):
                continue
            field.adapt(field.option, asked, adjusts)
            if name not in (*_IN_TURN, "covariates"):
                field.offer(offers(field.option))
        apart = [f.name for f in asked.flags if isinstance(f, Flag) and not f.may_be_covariate]
        taken = {word for name in (*apart, "per") for word in self._words(name)}
        self.covariates.offer(
            [choice for choice in offers(self.covariates.option) if choice[0] not in taken]
        )
        self._explain()

    def _flags(self, *names: str) -> dict[str, tuple[str, ...]]:
        return {name: words for name in names if (words := self._words(name))}

    def _settle_roles(self) -> Offers:
        offers = Offers(self.scope, self.reading.columns, self.estimand)
        for name in filter(self.applies, _IN_TURN):
            self.fields[name].offer(offers(self.fields[name].option))
            if name == "outcome":
                offers = replace(offers, outcome=self.word(name))
            elif name == "treatment":
                offers = replace(offers, treatment=self.word(name))
            elif name == _MORE_OUTCOMES.name:
                offers = replace(offers, more_outcomes=self._words(name))
        outcomes = [name for name in (offers.outcome, *offers.more_outcomes) if name is not None]
        takes_inputs = self.estimand.supports(Feature.PREDICTED_INPUTS)
        self.predictions.offer_targets(
            outcomes, [*self.reading.columns] if takes_inputs else outcomes
        )
        return replace(offers, predictions=tuple(self.predictions.chosen()))

    def _explain(self) -> None:
        self.fields["question"].explain(ABOUT_CHOOSING if self.is_choosing else self.estimand.help)
        self.fields["purpose"].explain(self.estimand.help)
        data, unlabeled = self.tables.values()
        data.adapt(_DATA, self.subcommand)
        data.explain(_DATA.help if self.frame is None else size_of(self.frame))
        word = self.word("unlabeled")
        size = _NO_UNLABELED if word is None else size_of(self.scope.find(word))
        unlabeled.explain(size or "Read in pieces when you run.")
