"""The form's verdict after each edit: its problems, what a run would use, and the same as code."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from threading import RLock
from typing import Any

import ipywidgets as widgets

from ppci_nb.errors import InputError
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming, check_complete
from ppci_nb.ui.grammar.scope import MISSING, is_result
from ppci_nb.ui.notebook.inputs import Inputs
from ppci_nb.ui.notebook.layout import Layout
from ppci_nb.ui.notebook.parts import Fold, callout, link, make, show, styled
from ppci_nb.ui.notebook.preview import (
    Preview,
    blame,
    is_quick,
    preview_of,
    summary_html,
    terms_flag,
)
from ppci_nb.ui.notebook.runs import code_html
from ppci_nb.ui.notebook.shell import check_variable_name, configured_defaults
from ppci_nb.ui.notebook.sources import Examples
from ppci_nb.ui.notebook.worker import Worker


class Review:
    def __init__(
        self, shell: Any, inputs: Inputs, layout: Layout, examples: Examples, worker: Worker
    ) -> None:
        self._shell, self._inputs, self._layout = shell, inputs, layout
        self._examples, self._worker = examples, worker
        self._lock = RLock()
        """A full check ends in the worker's thread."""
        self._checked: tuple[object, Preview | None] = None, None
        """The last check of tables that are too large to check at every edit."""
        self.summary, self.problem = make(widgets.HTML), make(widgets.HTML)
        self.check = link("Check them now", self._check_in_full)
        self.magic, self.python = styled(make(widgets.HTML), "ppci-code"), make(widgets.HTML)
        self.code = make(widgets.VBox, [self.magic, Fold("The same in Python", self.python).box])

    def update(self, running: bool = False) -> tuple[Command, Call] | None:
        """Show each problem beside its field, and return what to run if there is none."""
        self._layout.arrange()
        with self._afresh():
            ready, status = self._judge(running)
        if not self._worker.busy:
            self._worker.say(status)
        return ready

    def equivalents(self, command: Command, call: Call) -> Mapping[str, str]:
        name, loads = self._inputs.name, self._examples.loading_lines(self._inputs.variables())
        return {
            "As a magic": f"{name} = %ppci {command.line()}",
            "In Python": "\n".join(["import ppci_nb as ppci", *loads, f"{name} = {call.python()}"]),
        }

    def complain(self, problem: Exception | str, command: Command) -> None:
        """Show an error, or a warning, beside its field."""
        name, message = blame(problem, command), one_line(problem)
        severity = "problem" if isinstance(problem, Exception) else "warning"
        if name is None or name not in self._layout.folds:
            self.problem.value += callout(message, severity)
            return
        if getattr(problem, "code", None) == "missing-values" and name == terms_flag(command):
            message += " In this form, say what each column predicts under Predictions."
        self._inputs.fields[name].complain(message, severity)
        self._layout.reveal(name)

    @contextmanager
    def _afresh(self) -> Iterator[None]:
        """The browser gets only the end state, so no button jumps and no alert is read twice."""
        fields = list(self._inputs.fields.values())
        with self._lock, ExitStack() as held:
            parts = (self.summary, self.problem, self.code, self.check)
            for widget in (*parts, *(field.messages for field in fields)):
                held.enter_context(widget.hold_sync())
            for field in fields:
                field.complain()
            self.problem.value = self.summary.value = ""
            show(self.code, False)
            show(self.check, False)
            yield

    def _command(self) -> Command:
        return self._inputs.command(configured_defaults(self._shell))

    def _judge(self, running: bool) -> tuple[tuple[Command, Call] | None, str]:
        inputs, command = self._inputs, self._command()
        call, preview, status = None, None, "Ready."
        try:
            if inputs.reading.problem:
                raise inputs.reading.problem
            if empty := self._first_empty(command, running):
                status = f"Next: fill in “{inputs.fields[empty].label}”."
            else:
                call = self._bind(command)
                preview = self._preview(command, call)
        except Exception as error:  # the user's own policy or functional may raise anything
            self.complain(error, command)
            call, status = None, "Fix the marked problem, then run."
        adjusted = self._show_covariates(command, preview)
        inputs.suggest(command, adjusted, preview.lookalikes if preview else ())
        if call is None:
            return None, status
        for warning in preview.warnings if preview else ():
            self.complain(warning, command)
        if not inputs.is_choosing:
            self.summary.value = summary_html(
                command, preview, adjusted, inputs.predictions.chosen()
            )
            show(self.check, preview is None)
        if (asked := inputs.suggestions.pressing) is None:
            return (command, call), status
        if running:
            self.problem.value += callout(
                f"Not run, since {asked} would be adjusted for. Answer the question about it first."
            )
        return None, f"Next: say whether {asked} is a prediction or a covariate."

    def _first_empty(self, command: Command, running: bool) -> str | None:
        """An empty field is no fault until Run is pressed."""
        name = None
        try:
            check_complete(command)
        except OptionError as error:
            name = error.option
        else:
            if self._inputs.arms_are_unclear():
                name = "treated"
            elif self._inputs.is_choosing and not command.flags.keys() & {"budget", "width"}:
                name = "budget"
        if name is not None and running:
            self._inputs.fields[name].complain("This is needed to run.")
            self._layout.reveal(name)
        return name

    def _bind(self, command: Command) -> Call:
        name, scope = self._inputs.name, self._inputs.scope
        with blaming("into"):
            check_variable_name(name)
            if (value := scope.find(name)) is not MISSING and not is_result(value):
                raise InputError(
                    f"{name} holds something else. Choose another name.", code="name-taken"
                )
        call = bind(command, scope)
        magic, python = self.equivalents(command, call).values()
        self.magic.value = code_html({"The same as one line": magic})
        self.python.value = code_html({"": python})
        show(self.code, True)
        return call

    def _preview(self, command: Command, call: Call) -> Preview | None:
        if is_quick(call, self._inputs.frame):
            return preview_of(command, call, self._inputs.frame)
        of, preview = self._checked
        return preview if of == (command, self._inputs.reading.sources) else None

    def _show_covariates(self, command: Command, preview: Preview | None) -> list[str]:
        """Tick those that the default takes, and return all that the run may adjust for."""
        field = self._inputs.covariates
        if preview is not None and not self._inputs.is_choosing:
            field.show_default(preview.covariates)
            return list(preview.covariates)
        field.show_default(self._inputs.default_covariates(command))
        return list(dict.fromkeys([*field.ticked(), *command.flags.get("by", ())]))

    def _check_in_full(self) -> None:
        if self._worker.busy:
            return
        inputs, command = self._inputs, self._command()
        of, frame = (command, dict(inputs.reading.sources)), inputs.frame

        def done(preview: Preview) -> str:
            self._checked = of, preview
            with self._afresh():
                return self._judge(running=False)[1]

        self._worker.start(
            lambda: preview_of(command, bind(command, inputs.scope), frame),
            done,
            lambda error: self.complain(error, command),
        )
