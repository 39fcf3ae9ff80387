"""The form's finished runs, shown in ordinary outputs, which a saved notebook keeps."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

from ppci_nb import wording
from ppci_nb.report.comparison import compare
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.vocabulary import FOLLOW_UP_FLAGS
from ppci_nb.ui.notebook.outputs import NOTHING, Bundle, Outputs

PAPER = "For a paper"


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
        self.count = 0
        self.outputs = Outputs(
            ["choose", *FOLLOW_UP_FLAGS, "paper", "comparison", "report", "code"]
        )

    def add(self, run: Run) -> None:
        self.all.append(run)
        self.count += 1
        # Whatever the form's fields say by now, the report tells which run it is of.
        stamp = f"<p>Run {self.count}: <code>{escape(run.command.line())}</code></p>"
        stamp = f'<div class="tex2jax_ignore mathjax_ignore">{stamp}</div>'
        self.outputs.update("report", _bundle(run.result, before=stamp))
        text = "\n\n".join(run.code.values())
        self.outputs.update("code", {"text/html": _folded(run.code), "text/plain": text})
        for name in (*FOLLOW_UP_FLAGS, "paper"):
            self.outputs.update(name, NOTHING)
        self._compare()

    def add_follow_up(self, name: str, answer: Any, code: Mapping[str, str]) -> None:
        self.outputs.update(name, _bundle(answer, _folded(code)))

    def add_paper(self, texts: Mapping[str, str]) -> None:
        """Each text under its heading, to be copied whole."""
        style = "white-space: pre-wrap; user-select: all; margin: 4px 0 14px; padding: 10px 12px; "
        style += "border: 1px solid #8884; border-radius: 6px; overflow-x: auto"
        parts = (
            f'<div>{escape(heading)}</div><pre style="{style}">{escape(text)}</pre>'
            for heading, text in texts.items()
        )
        html = f'<div class="tex2jax_ignore mathjax_ignore"><h3>{PAPER}</h3>{"".join(parts)}</div>'
        self.outputs.update("paper", {"text/html": html, "text/plain": "\n\n".join(texts.values())})

    def forget_earlier(self) -> None:
        del self.all[:-1]
        self._compare()

    def _compare(self) -> None:
        if len(self.all) < 2:
            self.outputs.update("comparison", NOTHING)
            return
        labels = run_labels([run.command for run in self.all], self.count - len(self.all) + 1)
        results = dict(zip(labels, (run.result for run in self.all), strict=True))
        self.outputs.update("comparison", _bundle(compare(results)))


def _bundle(answer: Any, after: str = "", before: str = "") -> Bundle:
    return {"text/html": before + answer._repr_html_() + after, "text/plain": str(answer)}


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


def run_labels(commands: list[Command], first: int = 1) -> list[str]:
    """Each run's number, and what sets it apart from the others."""
    settings = [
        {"": command.subcommand.name, "on": str(command.subject)}
        | {name: " ".join(words) for name, words in command.flags.items()}
        for command in commands
    ]
    labels = []
    for number, setting in enumerate(settings, first):
        apart = [
            f"{name} {value}".strip()
            for name, value in setting.items()
            if any(other.get(name) != value for other in settings)
        ]
        labels.append(f"{number}. {', '.join(apart) or 'defaults'}")
    return labels
