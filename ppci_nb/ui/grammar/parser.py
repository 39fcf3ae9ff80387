"""Words to a `Command`, and back to a line. What the words refer to is left to `binding`.

argparse will not do: it forgets which words were quoted, and takes -1e-3 for a flag.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.options import Option
from ppci_nb.ui.grammar.vocabulary import (
    TASK_FLAGS,
    Subcommand,
    estimand_subcommands,
    for_task,
    subcommands,
)
from ppci_nb.ui.grammar.words import Quoted, quote


class OptionError(InputError):
    """A mistake in the flag that `option` names. The form shows it beside that flag's field."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Attribute any input error inside to this option."""
    try:
        yield
    except OptionError:
        raise
    except InputError as error:
        raise OptionError(str(error), code=error.code, option=name, column=error.column) from error


@dataclass(frozen=True)
class Command:
    subcommand: Subcommand
    subject: str | None = None
    """The table, or the result, that the subcommand works on."""
    flags: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The words after each flag that was given, by the option's name."""
    further: tuple[str, ...] = ()
    """The subjects after the first, of a subcommand that takes several."""

    @property
    def subjects(self) -> tuple[str, ...]:
        return () if self.subject is None else (self.subject, *self.further)

    def word(self, name: str) -> str | None:
        return self.flags[name][0] if name in self.flags else None

    def line(self) -> str:
        """The words after `%ppci` or `ppci` that parse to this command."""
        words = [self.subcommand.name, *map(quote, self.subjects)]
        for name, values in self.flags.items():
            words += [self.subcommand.options[name].flag, *map(quote, values)]
        return " ".join(words)


def is_flag(word: str) -> bool:
    return word.startswith("--") and not isinstance(word, Quoted)


def wants_help(words: Sequence[str]) -> bool:
    bare = [word for word in words if not isinstance(word, Quoted)]
    return "--help" in bare or "-h" in bare or list(words[:1]) == ["help"]


def most_words(option: Option) -> int | None:
    """How many words follow the flag; None for any number."""
    lists = ("columns", "terms", "predictions", "numbers", "words", "texts", "codes", "settings")
    if option.kind in lists:
        return None
    return {"switch": 0, "pair": 2}.get(option.kind, 1)


def parse(words: Sequence[str]) -> Command:
    subcommand, rest = split_subcommand(words)
    flags, loose = sort_words(subcommand, rest)
    for name in ("outcome", "labels", "to_sheet"):
        if not loose and len(flags.get(name, ())) > 1:  # As in `--outcome y data.csv`.
            flags[name], loose = flags[name][:-1], [flags[name][-1]]
    if len(loose) > 1 and not subcommand.takes_several:
        hint = _hint_for_loose(loose[1], subcommand, flags)
        raise InputError(f"The word {loose[1]!r} belongs to no flag.{hint}", code="bad-command")
    command = Command(subcommand, loose[0] if loose else None, flags, tuple(loose[1:]))
    check_complete(command)
    return command


def _hint_for_loose(word: str, subcommand: Subcommand, given: Container[str]) -> str:
    if word.startswith("-") and (meant := did_you_mean("-" + word, _flags(subcommand))):
        return meant
    options = subcommand.options.values()
    lacking = [option.flag for option in options if option.required and option.name not in given]
    needs = f" {subcommand.name} still needs {' and '.join(lacking)}." if lacking else ""
    return f"{needs} Put a name that has spaces in quotes."


def sort_words(
    subcommand: Subcommand, words: Sequence[str]
) -> tuple[dict[str, tuple[str, ...]], list[str]]:
    """The words of each flag, and those that belong to none."""
    flags: dict[str, tuple[str, ...]] = {}
    loose: list[str] = []
    option = None
    for word in words:
        if is_flag(word):
            flag, equals, word = word.partition("=")
            option = _option(subcommand, flag)
            # Taken out and put back, so that the flag being typed is always the last.
            earlier = flags.pop(option.name, None)
            if earlier is not None and most_words(option) is not None:
                raise InputError(
                    f"{option.flag} is given twice. Keep one.",
                    code="bad-command",
                    option=option.name,
                )
            flags[option.name] = earlier or ()
            if not equals:
                continue
        if option is not None and len(flags[option.name]) != most_words(option):
            flags[option.name] += (word,)
        else:
            loose.append(word)
    return flags, loose


def check_complete(command: Command) -> None:
    """Refuse a command that lacks its table, a required flag or a flag's value."""
    subcommand = command.subcommand
    if command.subject is None and subcommand.name != "form":
        what = {
            "RESULT": "a result",
            "RESULT ...": "some results",
            "CHOICE": "a choice or an estimand",
        }.get(subcommand.subject, "a table")
        raise OptionError(
            f"{subcommand.name} needs {what}. Name it right after {subcommand.name!r}.",
            code="missing-option",
            option="data",
        )
    for name, option in subcommand.options.items():
        count = most_words(option)
        if name not in command.flags:
            if option.required:
                raise OptionError(
                    f"{subcommand.name} needs {option.flag}. {option.full_help}",
                    code="missing-option",
                    option=name,
                )
        elif len(command.flags[name]) < (1 if count is None else count):
            what = "two values" if count == 2 else "a value"
            raise OptionError(
                f"{option.flag} needs {what}. {option.full_help}",
                code="missing-option",
                option=name,
            )


def split_subcommand(words: Sequence[str]) -> tuple[Subcommand, Sequence[str]]:
    """And the words after it. A task, as `choose` is, makes one with the estimand that follows."""
    subcommand, following = _subcommand(words[0]), "".join(words[1:2])
    estimands = estimand_subcommands()
    if subcommand.name in TASK_FLAGS and following.lower() in estimands:
        return for_task(subcommand.name, estimands[following.lower()]), words[2:]
    if subcommand.name in ("choose", "monitor") or (
        subcommand.name == "label" and "--outcome" in words
    ):
        raise InputError(
            f"{subcommand.name} needs an estimand before the table, as in '{subcommand.name} mean "
            f"posts --outcome polite'.{did_you_mean(following, estimands)} They are "
            f"{', '.join(estimands)}.",
            code="unknown-subcommand",
        )
    return subcommand, words[1:]


def _subcommand(word: str) -> Subcommand:
    known = subcommands()
    names = {name.replace("_", "-"): subcommand for name, subcommand in known.items()}
    if (name := word.lower().replace("_", "-")) not in names:
        raise InputError(
            f"{word!r} is not a subcommand.{did_you_mean(word, known)} "
            f"Start with one of {', '.join(known)}.",
            code="unknown-subcommand",
        )
    return names[name]


def _flags(subcommand: Subcommand) -> list[str]:
    return [option.flag for option in subcommand.options.values()]


def _option(subcommand: Subcommand, flag: str) -> Option:
    name = flag[2:].replace("-", "_")
    if name in subcommand.options:
        return subcommand.options[name]
    if reason := subcommand.why_not(name):
        raise InputError(
            f"{subcommand.name} has no flag {flag}. {reason}", code="unsupported", option=name
        )
    owners = [other.name for other in subcommands().values() if name in other.options]
    if subcommand.task and name in ("unlabeled", "target"):
        hint = " Rows are chosen from one table, which is also the target."
    elif renamed := [o.flag for o in subcommand.options.values() if o.keyword == name]:
        hint = f" Python's {name}= is {' or '.join(renamed)} here."
    elif owners:
        hint = f" It belongs to {', '.join(owners)}."
    else:
        known = [known[2:] for known in _flags(subcommand)]
        hint = did_you_mean(flag[2:], known).replace(" '", " '--") or " See --help."
    raise InputError(
        f"{subcommand.name} has no flag {flag}.{hint}", code="unknown-option", option=name
    )
