"""What a command's words refer to: tables, columns, numbers and the user's own objects."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import ppci_nb
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.declaration import Declaration
from ppci_nb.options import OPTIONS, Option, check_options
from ppci_nb.ui.grammar.calls import Argument, Call
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming
from ppci_nb.ui.grammar.scope import (
    MISSING,
    Scope,
    column_names,
    is_choice,
    is_comparable,
    is_frame,
    is_function,
    is_result,
    is_text,
    suits,
)
from ppci_nb.ui.grammar.tables import bind_tables, exists, find_table
from ppci_nb.ui.grammar.vocabulary import (
    CHOOSE_FLAGS,
    COLLECT_FLAGS,
    FOLLOW_UP_FLAGS,
    LABEL_A_TABLE_FLAGS,
    LABEL_FLAGS,
    MONITOR_FLAGS,
    OTHER_SUBCOMMANDS,
    RATINGS,
    ROW,
    SOURCE_FLAGS,
)
from ppci_nb.ui.grammar.words import Quoted

NO_COLUMNS = ("none", "[]")
"""For no covariates. The second is for a table that has a column of the first's name."""
_ROW_KEY = re.compile(r"(outcome|class|group|term|at|position)=(.+)")
_TEXT = re.compile(r"Text\((.+?)(?:, ?([^,]+))?\)")
_FORMULA_SIGN = re.compile(r"[+*:/^~()`]|^-$")


def bind(command: Command, scope: Scope, defaults: Mapping[str, Any] | None = None) -> Call:
    """The call that a command stands for. `defaults` fills the keywords that it leaves out."""
    binder = _Binder(command, scope)
    if command.subcommand.estimand:
        return binder.estimate(command.subcommand.estimand, defaults or {})
    binders = {
        "label": binder.label_a_choice,
        "collect": binder.collect,
        "history": binder.history,
        "report": binder.report,
        "compare": binder.compare,
    }
    return binders.get(command.subcommand.name, binder.follow_up)()


def bind_flag(command: Command, scope: Scope, name: str) -> Any:
    """The value of one flag; None if it is not given."""
    found = _Binder(command, scope).keywords([command.subcommand.options[name]])
    return found[name].value if found else None


def bind_follow_ups(command: Command, scope: Scope) -> dict[str, dict[str, Any]]:
    """The keywords of each method that a fitting command asks to have called on its result."""
    if not command.subcommand.fits:
        return {}
    asked = {}
    for method, options in FOLLOW_UP_FLAGS.items():
        if not any(name in command.flags for name in (method, *(o.name for o in options))):
            continue
        flags = OTHER_SUBCOMMANDS[method].flags
        if lacking := [o for o in flags if o.required and o.name not in command.flags]:
            raise InputError(
                f"{method} needs {lacking[0].flag}. {lacking[0].help}",
                code="missing-option",
                option=lacking[0].name,
            )
        # The line's --level is the fit's, which is also a follow-up's default.
        keywords = _Binder(command, scope).keywords(o for o in flags if o.name not in OPTIONS)
        asked[method] = {name: argument.value for name, argument in keywords.items()}
    if ROW.name in command.flags and not any(ROW.name in keywords for keywords in asked.values()):
        raise InputError(
            "--row chooses a row for --sensitivity, --plan or the like. Add one.",
            code="missing-option",
            option=ROW.name,
        )
    return asked


class _Binder:
    def __init__(self, command: Command, scope: Scope) -> None:
        self.command = command
        self.scope = scope

    def estimate(self, estimand: Declaration, defaults: Mapping[str, Any]) -> Call:
        keywords = {name: self.tables[name] for name in self.tables if name != "data"}
        for name, option in OPTIONS.items():
            if name in self.command.flags and option.kind != "table":
                keywords[name] = self._argument(option)
            elif name in defaults and name in self.command.subcommand.options:
                keywords[name] = Argument.literal(defaults[name])
            if name == "outcome":
                keywords["estimand"] = self._estimand(estimand)
        if RATINGS.name in self.command.flags and "outcome" in keywords:
            with blaming(RATINGS.name):
                raters = Call(ppci_nb.Ratings, "ppci.Ratings", (keywords["outcome"],))
                keywords["outcome"] = raters.as_argument()
        task = self.command.subcommand.task
        of_tasks = {"choose": CHOOSE_FLAGS, "label": LABEL_A_TABLE_FLAGS, "monitor": MONITOR_FLAGS}
        keywords |= self.keywords(of_tasks.get(task, ()))
        name = task or "estimate"
        return Call(getattr(ppci_nb, name), f"ppci.{name}", (self.tables["data"],), keywords)

    def label_a_choice(self) -> Call:
        word = str(self.command.subject)
        if not is_choice(value := self.scope.find(word)):
            raise InputError(
                f"{word!r} is not what choose returned. To label a table, put an estimand before "
                f"it, as in 'label mean {word} --outcome polite'.",
                code="not-a-choice",
            )
        keywords = self.keywords(LABEL_FLAGS)
        return Call(ppci_nb.label, "ppci.label", (Argument(value, word),), keywords)

    def collect(self) -> Call:
        table = find_table(str(self.command.subject), self.scope)
        sources = self._sources(self.command.flags["labels"])
        return Call(ppci_nb.collect, "ppci.collect", (table, sources), self.keywords(COLLECT_FLAGS))

    def history(self) -> Call:
        from ppci_nb.io.label_store import store_beside

        table = find_table(str(self.command.subject), self.scope)
        words, keywords = self.command.flags.get("labels", ()), self.keywords(SOURCE_FLAGS)
        store = store_beside(Path(table.value)) if isinstance(table.value, str) else None
        if store is not None and exists(store):
            words = (Quoted(store), *words)
            if "who" in keywords and isinstance(names := keywords["who"].value, list):
                keywords["who"] = Argument.literal([None, *names])
        if not words:
            raise InputError(
                f"{self.command.subject} has no label store of its own. Name sheets or stores "
                "with --labels.",
                code="missing-option",
                option="labels",
            )
        sources = self._sources(words)
        return Call(ppci_nb.label_history, "ppci.label_history", (table, sources), keywords)

    def _sources(self, words: Sequence[str]) -> Argument:
        """The flags on how to read a file are for the sheets, as the table is one that we wrote."""
        from ppci_nb.io.label_store import is_label_store

        sources = [
            Argument.literal(word)
            if is_label_store(word)
            else bind_tables(replace(self.command, subject=word), self.scope)["data"]
            for word in words
        ]
        return sources[0] if len(sources) == 1 else _sequence(sources, list)

    def follow_up(self) -> Call:
        result, method = self._result(self.command.subjects[0]), self.command.subcommand.name
        keywords = self.keywords(self.command.subcommand.flags)
        return Call(getattr(result.value, method), f"{result.source}.{method}", (), keywords)

    def report(self) -> Call:
        return Call(lambda result: result, "display", (self._result(self.command.subjects[0]),))

    def compare(self) -> Call:
        """Results and saved files, or one variable that is a dict of results."""
        words, names = self.command.subjects, self.command.flags.get("names")
        if len(words) == 1 and isinstance(fits := self.scope.find(words[0]), Mapping):
            if names is not None:
                raise InputError(
                    f"{words[0]} has its own names. Leave out --names.",
                    code="conflicting-options",
                    option="names",
                )
            return Call(ppci_nb.compare, "ppci.compare", (Argument(fits, words[0]),))
        results = [self._result(word, is_comparable) for word in words]
        if names is None:
            stems = [w if is_comparable(self.scope.find(w)) else Path(w).stem for w in words]
            names = tuple(stems) if len(set(stems)) == len(stems) else words
        if not len(set(names)) == len(names) == len(words):
            raise InputError(
                f"compare needs a different name for each of its {len(words)} results. Give each "
                "result once, and put --names after them all, with quotes around any spaces.",
                code="bad-option",
                option="names",
            )
        named = dict(zip(map(str, names), results, strict=True))
        return Call(ppci_nb.compare, "ppci.compare", (_mapping(named),))

    def _result(self, word: str, is_wanted: Callable[[Any], bool] = is_result) -> Argument:
        value = self.scope.find(word)
        if is_wanted(value):
            return Argument(value, word)
        if exists(Path(word)):
            return Call(ppci_nb.load, "ppci.load", (Argument.literal(word),)).as_argument()
        hint = did_you_mean(word, self.scope.names(is_wanted))
        raise InputError(
            f"{str(word)!r} is neither a result nor a file written by --save.{hint} "
            f"Fit first, then give the result to {self.command.subcommand.name}.",
            code="not-a-result",
        )

    def keywords(self, options: Iterable[Option]) -> dict[str, Argument]:
        given = [option for option in options if option.name in self.command.flags]
        return {option.keyword or option.name: self._argument(option) for option in given}

    def _estimand(self, declared: Declaration) -> Argument:
        flags, estimand = self.command.subcommand.flags, declared.load()
        keywords, first = self.keywords(flags), list[Argument]()
        for field in [*inspect.signature(estimand).parameters.values()][:1]:
            if field.name in keywords and field.kind is not field.KEYWORD_ONLY:
                first.append(keywords.pop(field.name))
        name = f"ppci.{declared.name}" if declared.is_built_in else declared.name
        try:
            return Call(estimand, name, tuple(first), keywords).as_argument()
        except InputError as error:
            given = [flag for flag in flags if flag.name in self.command.flags]
            raise OptionError(
                str(error), code=error.code, option=_at_fault(error, given)
            ) from error

    @cached_property
    def tables(self) -> dict[str, Argument]:
        return bind_tables(self.command, self.scope)

    @cached_property
    def columns(self) -> set[str]:
        """The labeled table's columns. A file is read only if a word is in doubt."""
        if not self.command.subcommand.estimand:
            return set()
        table = self.tables["data"].value
        if not is_frame(table):
            from ppci_nb.io.tables import open_in_use, read_table

            with blaming("data"):
                table = open_in_use(read_table, table, mentions=())[0]
        return {spelling(column).casefold() for column in column_names(table)}

    def _argument(self, option: Option) -> Argument:
        words = self.command.flags[option.name]
        read_one: dict[str, Callable[[Option, str], Argument]] = {
            "column": self._column,
            "choice": self._model,
            "model": self._model,
            "function": self._model,
            "target": self._target,
            "labeling": self._labeling,
            "policy": self._policy,
            "integer": self._number,
            "number": self._number,
            "row": self._row,
            "cost": self._cost,
        }
        with blaming(option.name):
            if option.kind == "switch":
                argument = Argument.literal(True)
            elif option.kind == "predictions":
                argument = self._predictions(option, words)
            elif option.kind == "terms":
                argument = self._terms(option, words)
            elif option.name == "covariates" and self._says_none(words):
                argument = Argument.literal([])
            elif option.kind == "columns":
                argument = _joined([self._columns(option, word) for word in words])
                if option.name == "outcome" and len(argument.value) == 1:
                    argument = _alone(argument)
            elif option.kind == "codes":
                argument = self._codes(option, words)
            elif option.kind == "settings":
                argument = self._settings(words)
            elif option.kind == "words":
                argument = self._answers(words)
            elif option.kind == "texts":
                argument = Argument.literal(list(words) if len(words) > 1 else words[0])
            elif option.kind in ("pair", "numbers"):
                argument = self._numbers(option, words)
            elif option.kind in read_one:
                argument = read_one[option.kind](option, words[0])
            else:
                argument = Argument.literal(words[0])
            if option is OPTIONS.get(option.name):
                check_options(**{option.name: argument.value})
        return argument

    def _says_none(self, words: Sequence[str]) -> bool:
        is_none = len(words) == 1 and words[0].casefold() in (*NO_COLUMNS, "")
        return is_none and self.scope.find(words[0]) is MISSING and not self._is_column(words[0])

    def _column(self, option: Option, word: str) -> Argument:
        value = self.scope.find(word)
        if (isinstance(value, str) or is_text(value)) and not self._is_column(word):
            return Argument(value, word)
        return Argument.literal(word)

    def _text(self, column: str, encoder: str | None) -> Argument:
        """An encoder is a variable, or else the name of a pretrained model."""
        parts = [Argument.literal(column)]
        if encoder is not None:
            value = self.scope.find(encoder)
            parts.append(
                Argument.literal(encoder) if value is MISSING else Argument(value, encoder)
            )
        return Call(ppci_nb.Text, "ppci.Text", tuple(parts)).as_argument()

    def _columns(self, option: Option, word: str) -> Argument:
        """A list: the column, or those that a variable lists, or those between commas."""
        value = self.scope.find(word)
        if _is_list(value) and not self._is_column(word):
            return Argument(list(value), f"*{word}")
        if (written := _TEXT.fullmatch(word)) and not self._is_column(word):
            text = self._text(*written.groups())
            return Argument([text.value], text.source)
        parts = [word]
        if "," in word and not isinstance(word, Quoted) and not self._is_column(word):
            parts = [part for part in word.split(",") if part]
        columns = [self._column(option, part) for part in parts]
        return Argument([c.value for c in columns], ", ".join(c.source for c in columns))

    def _terms(self, option: Option, words: Sequence[str]) -> Argument:
        """Columns; or one word that is a formula, or a variable that holds either."""
        signed = [word for word in words if _FORMULA_SIGN.search(word)]
        if len(words) == 1:
            value = self.scope.find(words[0])
            if (_is_list(value) or isinstance(value, str)) and not self._is_column(words[0]):
                return Argument(value, words[0])
            if signed or "," not in words[0]:
                return Argument.literal(words[0])
        if any(self.scope.find(word) is MISSING and not self._is_column(word) for word in signed):
            raise InputError(
                f"{option.flag} takes columns, or one formula. Put all of a formula in quotes, "
                f'as in {option.flag} "a * b + C(c)".',
                code="bad-option",
                option=option.name,
            )
        return _joined([self._columns(option, word) for word in words])

    def _predictions(self, option: Option, words: Sequence[str]) -> Argument:
        """Columns; or, from words like column=its_prediction or from a variable, a dict."""
        value = self.scope.find(words[0])
        if len(words) == 1 and isinstance(value, Mapping) and not self._is_column(words[0]):
            return Argument(value, words[0])
        keyed = [word for word in words if "=" in word and not self._is_column(word)]
        if not keyed:
            return _joined([self._columns(option, word) for word in words])
        if len(keyed) < len(words) and "=" not in keyed:
            raise InputError(
                f"{option.flag} mixes columns with column=its_prediction. Use one way for all.",
                code="bad-option",
                option=option.name,
            )
        by_column: dict[str, list[Argument]] = {}
        for word in keyed:
            column, prediction = split_pair(word, self._is_column)
            if not (column and prediction):
                raise InputError(
                    f"{option.flag} takes column=its_prediction, with no spaces around the sign, "
                    f"and not {str(word)!r}.",
                    code="bad-option",
                    option=option.name,
                )
            by_column.setdefault(column, []).append(self._columns(option, prediction))
        return _mapping({column: _joined(lists) for column, lists in by_column.items()})

    def _codes(self, option: Option, words: Sequence[str]) -> Argument:
        """Codes for all columns; or, after column=, for that one; or a variable with either."""
        value = self.scope.find(words[0])
        if len(words) == 1 and (_is_list(value) or isinstance(value, Mapping)):
            return Argument(value, words[0])
        shared: list[Any] = []
        by_column: dict[str, list[Any]] = {}
        codes = shared
        for word in words:
            if "=" in word:
                column, _, word = word.rpartition("=")
                codes = by_column.setdefault(column, [])
            parts = [word] if isinstance(word, Quoted) else filter(None, word.split(","))
            codes += [self._number(option, p).value if _is_number(p) else p for p in parts]
        if shared and by_column:
            raise InputError(
                f"{option.flag} mixes codes for all columns with column=codes. Use one way for "
                "all.",
                code="bad-option",
                option=option.name,
            )
        return Argument.literal(by_column or shared)

    def _settings(self, words: Sequence[str]) -> Argument:
        """A variable with a dict; or words like column=1,2, where a column alone has None."""
        if len(words) == 1 and isinstance(value := self.scope.find(words[0]), Mapping):
            return Argument(value, words[0])
        settings: dict[str, Any] = {}
        for column, sign, values in (word.partition("=") for word in words):
            settings[column] = [*map(_number_or_text, values.split(","))] if sign else None
        return Argument.literal(settings)

    def _cost(self, option: Option, word: str) -> Argument:
        """A number or a column; or for `propensity`, numbers by arm."""
        if isinstance(value := self.scope.find(word), Mapping) and not self._is_column(word):
            return Argument(value, word)
        pairs = [part.rpartition("=") for part in word.split(",")]
        chances = {arm: _fraction(chance) for arm, _, chance in pairs}
        if all(sign for _, sign, _ in pairs) and None not in chances.values():
            return Argument.literal(chances)
        if "/" in word and not self._is_column(word) and (chance := _fraction(word)) is not None:
            return Argument.literal(chance)
        is_amount = _is_number(word) or isinstance(self.scope.find(word), Real)
        read = self._number if is_amount and not self._is_column(word) else self._column
        return read(option, word)

    def _answers(self, words: Sequence[str]) -> Argument:
        """One word for a kind, or a variable; or else the classes."""
        if len(words) > 1:
            return Argument.literal(
                [int(w) if w.isdecimal() and not isinstance(w, Quoted) else w for w in words]
            )
        value = self.scope.find(words[0])
        is_variable = _is_list(value) or isinstance(value, Mapping)
        return Argument(value, words[0]) if is_variable else Argument.literal(words[0])

    def _row(self, option: Option, word: str) -> Argument:
        if option.name != ROW.name:
            return Argument.literal(_row_names(word))
        is_position = word.removeprefix("-").isdecimal() and not isinstance(word, Quoted)
        return Argument.literal(int(word) if is_position else word)

    def _is_column(self, word: str) -> bool:
        return spelling(word).casefold() in self.columns

    def _numbers(self, option: Option, words: Sequence[str]) -> Argument:
        if len(words) == 1 and _is_list(value := self.scope.find(words[0])):
            return Argument(value, words[0])
        numbers = [self._number(option, word) for word in words]
        if isinstance(option.default, Real) and len(numbers) == 1:
            return numbers[0]
        return _sequence(numbers, tuple if option.kind == "pair" else list)

    def _number(self, option: Option, word: str) -> Argument:
        for convert in (int,) if option.kind == "integer" else (int, float):
            try:
                return Argument.literal(convert(word))
            except ValueError:
                continue
        value = self.scope.find(word)
        if isinstance(value, Real):
            return Argument(value, word)
        what = "a whole number" if option.kind == "integer" else "a number"
        raise InputError(
            f"{option.flag} takes {what}, not {str(word)!r}.", code="bad-option", option=option.name
        )

    def _target(self, option: Option, word: str) -> Argument:
        if _is_number(word) or isinstance(self.scope.find(word), Real):
            return self._number(option, word)
        return self._model(option, word)

    def _model(self, option: Option, word: str) -> Argument:
        value = self.scope.find(word)
        is_suited = suits(option) or (lambda value: False)
        if word in option.choices and not is_suited(value):
            return Argument.literal(word)
        if value is not MISSING:
            return Argument(value, word)
        hint = did_you_mean(word, [*option.choices, *self.scope.names(is_suited)])
        takes = f" Its choices are {', '.join(option.choices)}." if option.choices else ""
        objects = f" {self.scope.hint}" if suits(option) and not hint else ""
        raise InputError(
            f"{option.flag} cannot be {str(word)!r}.{hint}{takes}{objects}",
            code="bad-option",
            option=option.name,
        )

    def _labeling(self, option: Option, word: str) -> Argument:
        if _is_number(word) and not isinstance(word, Quoted):
            return Argument.literal(float(word))
        if word in option.choices:
            return self._model(option, word)
        value = self.scope.find(word)
        if hasattr(type(value), "fit") or (isinstance(value, Real) and not self._is_column(word)):
            return Argument(value, word)
        return self._column(option, word)

    def _policy(self, option: Option, word: str) -> Argument:
        value = self.scope.find(word)
        if is_function(value) or (callable(value) and not self._is_column(word)):
            return Argument(value, word)
        # Not through `_column`: a value of the treatment must not be taken for a variable.
        return Argument.literal(word)


def spelling(column: Hashable) -> str:
    """A column's name as one line of text, by which `estimate` still finds it."""
    return " ".join(str(column).split())


def split_pair(word: str, is_column: Callable[[str], bool]) -> tuple[str, str]:
    """The two sides of column=its_prediction. The column's own name may have an equals sign."""
    places = [place for place, letter in enumerate(word) if letter == "="]
    place = next((place for place in places if is_column(word[:place])), places[0])
    return word[:place], word[place + 1 :]


def _at_fault(error: InputError, given: Sequence[Option]) -> str | None:
    """The flag of the field that an estimand's error names; or else the first with a free value."""
    named = [flag for flag in given if error.option == (flag.keyword or flag.name)]
    free = [flag for flag in given if flag.kind not in ("column", "choice")]
    return next((flag.name for flag in (*named, *free)), None)


def _row_names(word: str) -> Any:
    """As `Result.difference` takes them. A word in quotes is one name, whatever is in it."""
    if isinstance(word, Quoted):
        return word
    # A comma within brackets, or before a space, is part of a term such as poly(x, 2).
    parts = re.split(r",(?! |[^(]*\))", word)
    keyed = [found.groups() for part in parts if (found := _ROW_KEY.fullmatch(part))]
    if len(keyed) == len(parts):
        return {key: _number_or_text(n) if key in ("at", "position") else n for key, n in keyed}
    names = list(map(_number_or_text, parts))
    return names if len(names) > 1 else names[0]


def _number_or_text(word: str) -> Any:
    if word.removeprefix("-").isdecimal():
        return int(word)
    return float(word) if _is_number(word) and not word.isalpha() else word


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or type(value).__name__ in ("Index", "ndarray")


def _joined(lists: list[Argument]) -> Argument:
    values = [value for argument in lists for value in argument.value]
    return Argument(values, f"[{', '.join(argument.source for argument in lists)}]")


def _alone(listed: Argument) -> Argument:
    """The one item of a list. One that a variable lists stays in it, so that the source is true."""
    source = listed.source[1:-1]
    return listed if source.startswith("*") else Argument(listed.value[0], source)


def _sequence(items: list[Argument], kind: type) -> Argument:
    brackets = "({})" if kind is tuple else "[{}]"
    source = brackets.format(", ".join(item.source for item in items))
    return Argument(kind(item.value for item in items), source)


def _mapping(items: Mapping[str, Argument]) -> Argument:
    pairs = (f"{Argument.literal(key).source}: {item.source}" for key, item in items.items())
    return Argument(
        {str(key): item.value for key, item in items.items()}, f"{{{', '.join(pairs)}}}"
    )


def _fraction(word: str) -> float | None:
    """The value of a number, which may be written like 1/3."""
    top, slash, bottom = word.partition("/")
    try:
        return float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        return None


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
