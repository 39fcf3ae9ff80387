"""The files that a command writes for a paper."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.io.writing import replacing
from ppci_nb.report.followup import checked_width
from ppci_nb.report.paper.tabulated import check_table_options
from ppci_nb.ui.grammar.binding import bind_flag
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.scope import Scope
from ppci_nb.ui.grammar.vocabulary import TABULATED

_ENDINGS = {
    "table": (".tex", ".md"),
    "methods": (".txt", ".md", ".tex"),
    "figure": (".pdf", ".svg", ".png"),
}
_BELONGS_TO = {
    "caption": ("table",),
    "table_label": ("table",),
    "digits": ("table",),
    "figure_width": ("figure",),
    "plot": ("figure",),
    "of": ("table", "figure"),
}
_PRINT_DPI = 300


def check_writable(name: str, path: Path, taken: list[Path]) -> None:
    flag = f"--{name}"
    if path.is_dir():
        raise InputError(
            f"{flag} {path} is a folder. Give the name of a file.",
            code="unwritable-file",
            option=name,
        )
    if not path.parent.is_dir():
        raise InputError(
            f"{flag} {path}: there is no folder {path.parent}. Create it first.",
            code="unwritable-file",
            option=name,
        )
    if not os.access(path.parent, os.W_OK):
        raise InputError(
            f"{flag} {path}: that folder cannot be written to. Choose another.",
            code="unwritable-file",
            option=name,
        )
    if any(path.resolve() == other.expanduser().resolve() for other in taken):
        raise InputError(
            f"{flag} {path} would overwrite another file of this command. Rename it.",
            code="file-exists",
            option=name,
        )


class PaperFiles:
    """Making one checks the flags, so that a slip costs no fit."""

    def __init__(self, command: Command, scope: Scope, follow_ups: Collection[str]) -> None:
        self.paths = {
            name: Path(word) for name in _ENDINGS if (word := command.word(name)) is not None
        }
        options = command.subcommand.options
        self._given = {
            n: bind_flag(command, scope, n) for n in _BELONGS_TO if n in command.flags and n != "of"
        }
        self._of = command.word("of")
        for name, owners in _BELONGS_TO.items():
            if name in command.flags and not set(owners) & set(self.paths):
                wanted = " or ".join(f"--{owner}" for owner in owners)
                raise InputError(
                    f"{options[name].flag} goes with {wanted}. Add that, with a file.",
                    code="missing-option",
                    option=owners[0],
                )
        for name, path in self.paths.items():
            if path.suffix.lower() not in _ENDINGS[name]:
                hint = " The estimator is chosen by --method." if name == "methods" else ""
                raise InputError(
                    f"--{name} takes a file that ends in {' or '.join(_ENDINGS[name])}, not "
                    f"{str(path)!r}.{hint}",
                    code="unknown-format",
                    option=name,
                )
        if self._of is not None:
            self._check_subject(self._of, follow_ups)
        if self._given:
            self._check_values()

    def _check_subject(self, name: str, follow_ups: Collection[str]) -> None:
        if name not in follow_ups:
            raise InputError(
                f"--of names a follow-up that is on this line, and {str(name)!r} is not."
                f"{did_you_mean(name, follow_ups)} Add its flag, as in --plan --of plan.",
                code="bad-option",
                option="of",
            )
        if "table" in self.paths and name not in TABULATED:
            raise InputError(
                f"{name} has no table for a paper. Leave out --table, or --of.",
                code="conflicting-options",
                option="table",
            )
        if "plot" in self._given:
            raise InputError(
                f"{name} has only one plot. Leave out --plot, or --of.",
                code="conflicting-options",
                option="plot",
            )

    def _check_values(self) -> None:
        check_table_options(*map(self._given.get, ("caption", "table_label", "digits")))
        if "figure_width" in self._given:
            checked_width(self._given["figure_width"])
        if "table_label" in self._given and not self._is_latex:
            raise InputError(
                "--table-label is for a .tex table. Markdown has no labels.",
                code="conflicting-options",
                option="table_label",
            )

    @property
    def _is_latex(self) -> bool:
        return self.paths["table"].suffix.lower() == ".tex"

    def write(self, result: Any, follow_ups: Mapping[str, Any]) -> None:
        shown, given = result if self._of is None else follow_ups[self._of], self._given
        if "table" in self.paths:
            options = {"caption": given.get("caption"), "digits": given.get("digits")}
            if self._is_latex:
                shown.to_latex(self.paths["table"], label=given.get("table_label"), **options)
            else:
                shown.to_markdown(self.paths["table"], **options)
        if "methods" in self.paths:
            result.methods(self.paths["methods"])
        if path := self.paths.get("figure"):
            kind = [given["plot"]] if "plot" in given else []
            figure = shown.plot(*kind, width=given.get("figure_width"))
            with replacing(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_PRINT_DPI)
