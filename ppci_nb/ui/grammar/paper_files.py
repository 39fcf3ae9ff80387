"""The tables, methods texts and figures that a command writes."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ppci_nb.errors import InputError, did_you_mean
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
                raise InputError(f"{options[name].flag} goes with {wanted}. Add that, with a file.")
        for name, path in self.paths.items():
            if path.suffix.lower() not in _ENDINGS[name]:
                hint = " The estimator is chosen by --method." * (name == "methods")
                raise InputError(
                    f"--{name} takes a file that ends in {' or '.join(_ENDINGS[name])}, not "
                    f"{str(path)!r}.{hint}"
                )
        if self._of is not None:
            self._check_subject(self._of, follow_ups)
        if self._given:
            self._check_values()

    def _check_subject(self, name: str, follow_ups: Collection[str]) -> None:
        if name not in follow_ups:
            raise InputError(
                f"--of names a follow-up that is on this line, and {str(name)!r} is not."
                f"{did_you_mean(name, follow_ups)} Add its flag, as in --plan --of plan."
            )
        if "table" in self.paths and name not in TABULATED:
            raise InputError(f"{name} has no table for a paper. Leave out --table, or --of.")
        if "plot" in self._given:
            raise InputError(f"{name} has only one plot. Leave out --plot, or --of.")

    def _check_values(self) -> None:
        from ppci_nb.report.followup import checked_width
        from ppci_nb.report.paper.tabulated import check_table_options

        check_table_options(*map(self._given.get, ("caption", "table_label", "digits")))
        if "figure_width" in self._given:
            checked_width(self._given["figure_width"])
        if "table_label" in self._given and not self._is_latex:
            raise InputError("--table-label is for a .tex table. Markdown has no labels.")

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
            from ppci_nb.io.writing import replacing

            kind = [given["plot"]] if "plot" in given else []
            figure = shown.plot(*kind, width=given.get("figure_width"))
            with replacing(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_PRINT_DPI)
