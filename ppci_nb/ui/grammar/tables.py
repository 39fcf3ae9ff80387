"""The tables that a command names: variables, or files with the flags that say how to read them.

No file is read here beyond its first bytes, as the unlabeled one may be larger than memory.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import ppci_nb
from ppci_nb.errors import InputError, did_you_mean, is_a_lock
from ppci_nb.ui.grammar.calls import Argument, Call
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming
from ppci_nb.ui.grammar.scope import MISSING, Scope, is_frame, is_table
from ppci_nb.ui.grammar.vocabulary import FILE_OPTIONS


def bind_tables(command: Command, scope: Scope) -> dict[str, Argument]:
    """The tables under the names `data` and `unlabeled`, as far as the command gives them."""
    tables = {}
    for name, word in (("data", command.subject), ("unlabeled", command.word("unlabeled"))):
        if word is not None:
            with blaming(name):
                tables[name] = find_table(word, scope)
    for name, settings in _file_settings(command, tables).items():
        with blaming(name):
            tables[name] = Call(ppci_nb.File, "ppci.File", (tables[name],), settings).as_argument()
    return tables


def find_table(word: str, scope: Scope) -> Argument:
    """The table in a variable, or else the path of a file that exists."""
    value = scope.find(word)
    if value is not MISSING and is_table(value):
        return Argument(value, str(word))
    path = Path(word).expanduser() if word.startswith("~/") else Path(word)
    if word and exists(path):
        return Argument.literal(str(path))
    if value is not MISSING:
        raise InputError(
            f"{word} is of type {type(value).__name__}, not a table. Name a data frame.",
            code="not-a-table",
        )
    nearby = path.parent.glob("*") if exists(path.parent) else ()
    known = [*scope.names(is_frame), *(str(one) for one in nearby if not is_a_lock(one.name))]
    what = "table or file" if scope.variables else "file"
    raise InputError(
        f"There is no {what} called {str(word)!r}.{did_you_mean(word, known)}", code="no-such-file"
    )


def _file_settings(
    command: Command, tables: Mapping[str, Argument]
) -> dict[str, dict[str, Argument]]:
    settings: dict[str, dict[str, Argument]] = {}
    for shared in FILE_OPTIONS:
        if not {shared.name, f"unlabeled_{shared.name}"} & set(command.flags):
            continue
        takers = [name for name, table in tables.items() if takes(table.value, shared.name)]
        for prefix, names in (("", takers), ("unlabeled_", {"unlabeled"} & set(takers))):
            word = command.word(prefix + shared.name)
            if word is None:
                continue
            if not names:
                option = command.subcommand.options[prefix + shared.name]
                raise OptionError(
                    f"{option.flag} says how to read a file, but the table is not a file of a "
                    "format that takes it. Leave it out.",
                    code="conflicting-options",
                    option=option.name,
                )
            for name in names:
                settings.setdefault(name, {})[shared.name] = Argument.literal(word)
    return settings


def takes(table: object, setting: str) -> bool:
    """Whether this is the path of a file to which the setting applies."""
    if not isinstance(table, str | PathLike):
        return False
    from ppci_nb.io.files import APPLICABLE, File, find_format

    try:
        return setting in APPLICABLE.get(find_format(File(table)), ())
    except InputError:
        return True  # Reading the file will say what is wrong with it.


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # such as a name that is too long
        return False
