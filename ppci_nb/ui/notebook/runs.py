"""The form's finished runs, shown in ordinary outputs, which a saved notebook keeps."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any
from uuid import uuid4

from IPython.display import display, update_display

from ppci_nb import wording
from ppci_nb.report.comparison import compare
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.vocabulary import FOLLOW_UP_FLAGS

Bundle = dict[str, Any]
_NOTHING: Bundle = {"text/html": "", "text/plain": ""}


@dataclass(frozen=True)
class Run:
    command: Command
    name: str
    """The variable that the result was stored in."""
    code: Mapping[str, str]
    """The equivalent lines, by their headings."""
    result: Any


class Runs:
    def __init__(self) -> None:
        self.all: list[Run] = []
        self._id = uuid4().hex
        self._shown = dict.fromkeys(
            ["choose", *FOLLOW_UP_FLAGS, "comparison", "report", "code"], _NOTHING
        )

    def display(self) -> None:
        for name, bundle in self._shown.items():
            display(bundle, raw=True, display_id=f"{self._id}-{name}")

    def add(self, run: Run) -> None:
        self.all.append(run)
        self._update("report", _bundle(run.result))
        text = "\n\n".join(run.code.values())
        self._update("code", {"text/html": _folded(run.code), "text/plain": text})
        for name in FOLLOW_UP_FLAGS:
            self._update(name, _NOTHING)
        self._compare()

    def add_follow_up(self, name: str, answer: Any, code: Mapping[str, str]) -> None:
        self._update(name, _bundle(answer, _folded(code)))

    def forget_earlier(self) -> None:
        del self.all[:-1]
        self._compare()

    def _compare(self) -> None:
        if len(self.all) < 2:
            self._update("comparison", _NOTHING)
            return
        labels = run_labels([run.command for run in self.all])
        results = dict(zip(labels, (run.result for run in self.all), strict=True))
        self._update("comparison", _bundle(compare(results)))

    def _update(self, name: str, bundle: Bundle) -> None:
        self._shown[name] = bundle
        update_display(bundle, raw=True, display_id=f"{self._id}-{name}")


def _bundle(answer: Any, more_html: str = "") -> Bundle:
    return {"text/html": answer._repr_html_() + more_html, "text/plain": str(answer)}


def code_html(code: Mapping[str, str]) -> str:
    return "".join(
        f'<div class="ppci-hint">{heading}</div><pre>{_unbroken_flags(escape(source))}</pre>'
        for heading, source in code.items()
    )


def _unbroken_flags(html: str) -> str:
    return re.sub(r"--[a-z-]+", r'<span style="white-space: nowrap">\g<0></span>', html)


def headline(result: Any) -> str:
    estimate, ends = wording.number(result.estimate, result.se), (*result.ci, result.se)
    warnings = f", with {wording.count(len(result.warnings), 'warning')}" * bool(result.warnings)
    return f"{estimate} ({wording.interval(*ends)}){warnings}"


def _folded(code: Mapping[str, str]) -> str:
    return f"<details><summary>Code that gives this result</summary>{code_html(code)}</details>"


def run_labels(commands: list[Command]) -> list[str]:
    """Each run's number, and what sets it apart from the others."""
    settings = [
        {"": command.subcommand.name, "on": str(command.subject)}
        | {name: " ".join(words) for name, words in command.flags.items()}
        for command in commands
    ]
    labels = []
    for number, setting in enumerate(settings, 1):
        apart = [
            f"{name} {value}".strip()
            for name, value in setting.items()
            if any(other.get(name) != value for other in settings)
        ]
        labels.append(f"{number}. {', '.join(apart) or 'defaults'}")
    return labels
