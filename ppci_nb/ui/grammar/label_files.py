"""The files of `choose`, `collect` and `history`. None that may hold labels is ever overwritten.

A table that we wrote is updated in place, by one run at a time. Beside it lies its label store.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from ppci_nb import wording
from ppci_nb.data import read_table
from ppci_nb.data.chosen_rows import LABEL_CHANCE
from ppci_nb.errors import InputError
from ppci_nb.io.label_store import store_beside
from ppci_nb.io.sheets import check_new_sheets
from ppci_nb.io.writing import check_table_path, locked, replacing, write_table
from ppci_nb.ui.grammar.binding import bind_flag
from ppci_nb.ui.grammar.calls import Argument, Call
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.scope import Scope, ScriptScope, is_table
from ppci_nb.ui.grammar.words import quote

_OF_A_SHEET = ("show", "answers", "overlap")
_NOT_WRITTEN = "Nothing was written. To label these rows, add --out and --to-sheet."


class LabelFiles:
    """Making one checks the flags, so that a slip costs no draw."""

    def __init__(self, command: Command, scope: Scope) -> None:
        self._command, self._is_shell = command, isinstance(scope, ScriptScope)
        self._is_choosing = bool(command.subcommand.task)
        subject = str(command.subject)
        self._source = None if is_table(scope.find(subject)) else Path(subject).expanduser()
        words = command.flags.get("to_sheet", ())
        self._sheets = check_new_sheets(words) if words else []
        names = _OF_A_SHEET if self._is_choosing else _OF_A_SHEET[:1]
        self._of_sheets = {n: bind_flag(command, scope, n) for n in names if n in command.flags}
        if self._of_sheets and not self._sheets:
            name = next(iter(self._of_sheets))
            raise InputError(
                f"--{name} is for a sheet. Add --to-sheet.",
                code="missing-option",
                option="to_sheet",
            )
        self._out = None if command.subcommand.name == "history" else self._target()

    def run(self, call: Call, keep: Callable[[Any], None]) -> tuple[Any, str]:
        """The answer, and what was written."""
        with ExitStack() as stack:
            if self._out is not None:
                stack.enter_context(locked(self._out))
                stack.enter_context(self._with_its_store(self._out))
            if self._command.subcommand.name == "collect":
                return self._collect(call, keep)
            keep(result := call.run())
            write = self._write_choice if self._is_choosing else self._write_disputes
            return result, write(result)

    def _target(self) -> Path | None:
        """The shell has no variables, so there the table must be written."""
        if (word := self._command.word("out")) is not None:
            out = check_table_path(word)
            if out.resolve() in [sheet.resolve() for sheet in self._sheets]:
                raise InputError(
                    "--out and --to-sheet name the same file. Give each its own.",
                    code="conflicting-options",
                    option="out",
                )
            return out
        if self._is_choosing and not self._sheets:
            return None
        if _is_our_table(self._source):
            return self._source
        if self._is_shell:
            raise InputError(
                "Add --out, such as --out study.parquet. That table will hold the labels and their "
                "chances, and your own file stays as it is.",
                code="missing-option",
                option="out",
            )
        return None

    @contextmanager
    def _with_its_store(self, out: Path) -> Iterator[None]:
        """A new table starts with its source's store, and never with one left by a namesake."""
        source, store = self._source, store_beside(out)
        if out.exists():
            if not (source and out.resolve() == source.resolve() and _is_our_table(source)):
                raise InputError(
                    f"--out {out} exists. To go on from it, give it as the table; or else give "
                    "another name.",
                    code="file-exists",
                    option="out",
                )
            yield
            return
        with ExitStack() as undo:
            if store.exists() and store.resolve() not in self._named_files():
                asides = (store.with_suffix(f".{number}.db") for number in count(1))
                aside = store.rename(next(path for path in asides if not path.exists()))
                undo.callback(aside.replace, store)
            # Its files are named from its own folder.
            is_beside = source and source.parent.resolve() == out.parent.resolve()
            if source and is_beside and store_beside(source).exists() and not store.exists():
                with replacing(store) as temporary:
                    shutil.copyfile(store_beside(source), temporary)
                undo.callback(store.unlink)
            yield
            undo.pop_all()

    def _named_files(self) -> list[Path]:
        words = [*self._command.flags.get("labels", ()), *self._command.flags.get("path", ())]
        return [Path(word).expanduser().resolve() for word in words]

    def _collect(self, call: Call, keep: Callable[[Any], None]) -> tuple[Any, str]:
        out, store = self._out, self._command.word("path")
        if out is not None and store is None:
            store = str(store_beside(out))
            call = replace(call, keywords={**call.keywords, "path": Argument.literal(store)})
        keep(table := call.run())
        history = f" {store} has who gave each, and when." if store else ""
        if out is None:
            kept = self._command.word("into")
            where = f"The labels are in {kept}." if kept else "The labels are in the table below."
            advice = "" if kept else " To keep it, add --into NAME or --out FILE."
            return table, f"{where} {self._command.subject} is unchanged.{advice}{history}"
        write_table(table, out)
        return table, (
            f"Wrote the labels to {out}, which has {wording.count(len(table), 'row')}.{history} "
            "Choose again from the table, or estimate from it."
        )

    def _write_choice(self, choice: Any) -> str:
        """Returns what to do next. If the table cannot be written, its sheets go too."""
        sheets = wording.listed([*map(str, self._sheets)])
        shown = choice._write_sheets(self._sheets, **self._of_sheets) if self._sheets else ""
        if self._out is None and self._sheets:
            advice = "Its labels go back into this choice's .table, so keep that."
            return f"{shown}\nWrote {sheets}. {advice}"
        if self._out is None:
            return _NOT_WRITTEN if self._is_shell else ""
        try:
            write_table(choice.table, self._out)
        except BaseException:
            for sheet in self._sheets:
                sheet.unlink()
            raise
        if not self._sheets:
            return f"Wrote {self._out}. Choose from it with --to-sheet to list the rows to label."
        which = "the sheet" if len(self._sheets) == 1 else "the sheets"
        raters = [name for panel in choice._wave.pool.asked.panels for name in panel.raters]
        who = ["--who", *raters] if len(raters) == len(self._sheets) else []
        collect = self._line("collect", self._out, "--labels", *self._sheets, *who)
        written = wording.listed([*map(str, [self._out, *self._sheets])])
        return f"{shown}\nWrote {written}. Fill in {which}, and then run:\n  {collect}"

    def _write_disputes(self, history: Any) -> str:
        if not self._sheets:
            return ""
        history.to_sheet(sheet := self._sheets[0], **self._of_sheets)
        flags = {
            n: words for n, words in self._command.flags.items() if n in ("labels", "key", "who")
        }
        given = [word for name, words in flags.items() for word in (f"--{name}", *words)]
        collect = self._line("collect", self._command.subject, *given, "--settle", sheet)
        return f"Wrote {sheet}. Fill it in, and then run:\n  {collect}"

    def _line(self, *words: Any) -> str:
        quoted = (word if word.startswith("--") else quote(word) for word in map(str, words))
        return " ".join(["ppci" if self._is_shell else "%ppci", *quoted])


def _is_our_table(path: Path | None) -> bool:
    if path is None or path.suffix.lower() not in (".parquet", ".csv") or not path.is_file():
        return False
    return LABEL_CHANCE in read_table(path).columns
