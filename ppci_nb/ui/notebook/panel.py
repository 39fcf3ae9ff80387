"""The form. It spells a command, and runs it just as the magic would."""

from dataclasses import replace
from html import escape
from typing import Any

import ipywidgets as widgets

import ppci_nb
from ppci_nb.analysis import analyse
from ppci_nb.errors import InputError
from ppci_nb.options import OPTIONS
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming, check_complete
from ppci_nb.ui.grammar.scope import MISSING, SUITS, Scope
from ppci_nb.ui.grammar.vocabulary import FOLLOW_UP_FLAGS, INTO, SUBCOMMANDS
from ppci_nb.ui.notebook.checks import blame, check_before_run
from ppci_nb.ui.notebook.choosing import ChoosingPanel
from ppci_nb.ui.notebook.fields import (
    Field,
    callout,
    fold,
    frame,
    grid,
    show,
    show_widget,
    styled,
)
from ppci_nb.ui.notebook.followups import FollowUpPanel
from ppci_nb.ui.notebook.inputs import MORE_OUTCOMES, OWN_OPTIONS, SETTINGS, Inputs
from ppci_nb.ui.notebook.runs import Run, Runs, code_html, headline
from ppci_nb.ui.notebook.shell import check_variable_name, configured_defaults
from ppci_nb.ui.notebook.sources import free_name
from ppci_nb.ui.notebook.worker import Worker

_FIRST_FIELDS = ("estimand", "target", "outcome", "terms", "family", "q", "treatment")
_LAST_FIELDS = ("covariates", "predictions")


class Form:
    """A form in a notebook. `result` is its latest result, and `results` has them all."""

    def __init__(self, shell: Any, table: str | None = None) -> None:
        self._shell = shell
        self._scope = Scope(shell.user_ns)
        self._inputs = Inputs(self._scope, configured_defaults(shell), self._review)
        self._into = Field(INTO, free_name("fit", shell.user_ns), self._review)
        self._fields = self._inputs.fields | {"into": self._into}
        self._worker = Worker(self._run)
        self._runs = Runs()
        self._loaders: dict[str, str] = {}
        """The line that makes each variable which holds an example."""
        self._just_shown = False
        self._examples = widgets.Dropdown(
            options=[("(choose…)", ""), *((name, name) for name in ppci_nb.datasets.EXAMPLES)],
            description="Try an example",
        )
        self._examples.observe(lambda change: self._load_example(change["new"]), "value")
        self._about_example = styled(widgets.HTML(), "ppci-about")
        self._problem = widgets.HTML()
        self._magic, self._python = styled(widgets.HTML(), "ppci-code"), widgets.HTML()
        self._code = widgets.VBox([self._magic, fold("The same in Python", self._python)])
        self._forget = styled(widgets.Button(description="Forget earlier runs"), "ppci-link")
        self._forget.on_click(lambda button: self._forget_earlier())
        self._folds: dict[str, Any] = {}
        """The fold that hides each field which has one."""
        self._follow_ups = [FollowUpPanel(SUBCOMMANDS[name], self._ask) for name in FOLLOW_UP_FLAGS]
        self._choosing = ChoosingPanel(
            shell,
            lambda: self._inputs.command(configured_defaults(shell)),
            self._worker,
            self._runs,
        )
        self._after_run = widgets.VBox(
            [_heading(4, "Ask more of the result"), *(panel.box for panel in self._follow_ups)]
        )
        self._box = self._lay_out()
        self._inputs.set(data=() if table is None else (table,))
        shell.events.register("post_run_cell", self._after_cell)
        self._ipython_display_()

    @property
    def results(self) -> list[Any]:
        return [run.result for run in self._runs.all]

    @property
    def result(self) -> Any:
        """The latest result, after waiting for a fit that is under way. None before any."""
        self._worker.wait()
        return self._runs.all[-1].result if self._runs.all else None

    def _ipython_display_(self) -> None:
        # The form shows itself on opening, and may be the value of the same cell too.
        if not self._just_shown:
            self._just_shown = True
            show_widget(self._box, "The ppci form. Run this cell to open it.")
            self._runs.display()

    def _lay_out(self) -> Any:
        boxes = {name: field.box for name, field in self._fields.items()}
        for name in ("terms", "covariates"):
            styled(boxes[name], "ppci-tall")
        tables = [
            widgets.VBox([boxes[table], self._fold("File format", [o.name for o in settings])])
            for table, settings in SETTINGS.items()
        ]
        options = {MORE_OUTCOMES.name: MORE_OUTCOMES} | OWN_OPTIONS | OPTIONS
        own = [name for name, option in OWN_OPTIONS.items() if not option.advanced]
        main = dict.fromkeys([*_FIRST_FIELDS, *own, *_LAST_FIELDS])
        advanced = [name for name in options if name not in main and name != "unlabeled"]
        title = widgets.HTML(
            '<div class="ppci-title">Estimate from labeled and unlabeled rows</div>'
        )
        sections = [
            styled(widgets.HBox([title, self._examples]), "ppci-top"),
            self._about_example,
            _heading(1, "Choose the data"),
            grid(tables),
            _heading(2, "Say what to estimate"),
            grid([boxes[name] for name in main]),
            self._fold("Advanced options", [*advanced, "into"]),
            _heading(3, "Run"),
            self._worker.box,
            self._problem,
            self._forget,
            self._code,
            self._choosing.box,
            self._after_run,
        ]
        show(self._forget, False)
        show(self._after_run, False)
        return frame(sections)

    def _fold(self, title: str, names: list[str]) -> Any:
        accordion = fold(title, grid([self._fields[name].box for name in names]))
        self._folds |= dict.fromkeys(names, accordion)
        return accordion

    def _after_cell(self, outcome: Any = None) -> None:
        self._just_shown = False
        if self._inputs.refresh():
            self._review()

    def _load_example(self, name: str) -> None:
        self._about_example.value = ""
        if not name:
            return
        try:
            example = ppci_nb.datasets.EXAMPLES[name]()
        except (InputError, ImportError) as error:
            self._about_example.value = callout(one_line(error))
            return
        loader = f'ppci.datasets.EXAMPLES["{name}"]()'
        earlier = [variable for variable, line in self._loaders.items() if line == loader]
        variable = earlier[0] if earlier else free_name(f"example_{name}", self._shell.user_ns)
        self._shell.user_ns[variable], self._loaders[variable] = example, loader
        self._about_example.value = escape(example.description)
        self._inputs.set_example(variable, example)

    def _review(self, running: bool = False) -> tuple[Command, Call] | None:
        """Show each problem beside its field, and return what to run if there is none."""
        for field in self._fields.values():
            field.complain()
        self._problem.value = ""
        show(self._code, False)
        for table, settings in SETTINGS.items():
            show(self._folds[settings[0].name], self._inputs.has_settings(table))
        defaults = configured_defaults(self._shell)
        command = self._inputs.command(defaults)
        try:
            if self._inputs.unreadable:
                raise self._inputs.unreadable
            if not self._is_complete(command, running):
                return None
            self._check_name()
            call = bind(command, self._scope)
            magic, python = self._equivalents(command, call).values()
            self._magic.value = code_html({"The same as one line": magic})
            self._python.value = code_html({"": python})
            show(self._code, True)
            doubts = check_before_run(call, self._inputs.frame)
        except Exception as error:  # the user's own policy or functional may raise anything
            self._complain(error, command)
            self._say("Fix the marked problem, then run.")
            return None
        for doubt in doubts:
            self._complain(InputError(doubt), command, "doubt")
        self._say("Ready.")
        return command, call

    def _is_complete(self, command: Command, running: bool) -> bool:
        """An empty field is no fault until Run is pressed."""
        try:
            check_complete(command)
        except OptionError as error:
            field = self._fields[error.name]
            self._say(f"Next: fill in “{field.label}”.")
            if running:
                field.complain("This is needed to run.")
            return False
        return True

    def _say(self, text: str) -> None:
        if not self._worker.busy:
            self._worker.say(text)

    @property
    def _name(self) -> str:
        return "".join(self._into.words())

    def _check_name(self) -> None:
        with blaming("into"):
            check_variable_name(self._name)
            value = self._scope.find(self._name)
            if value is not MISSING and not SUITS["result"](value):
                raise InputError(f"{self._name} holds something else. Choose another name.")

    def _equivalents(self, command: Command, call: Call) -> dict[str, str]:
        used = {
            str(word).partition(".")[0] for word in (command.subject, command.word("unlabeled"))
        }
        loads = [f"{name} = {line}" for name, line in self._loaders.items() if name in used]
        python = ["import ppci_nb as ppci", *loads, f"{self._name} = {call.python()}"]
        return {
            "As a magic": f"{self._name} = %ppci {command.line()}",
            "In Python": "\n".join(python),
        }

    def _complain(self, error: Exception, command: Command, severity: str = "problem") -> None:
        name = blame(error, command, self._inputs.frame)
        if name is None:
            self._problem.value += callout(one_line(error), severity)
            return
        message = one_line(error)
        if "predictions={" in message:
            message += " In this form, say what each column predicts under Predictions."
        self._fields[name].complain(message, severity)
        if name in self._folds:
            self._folds[name].selected_index = 0

    def _run(self) -> None:
        if self._worker.busy:
            return
        # A cell may have edited the table in place.
        self._inputs.refresh(reread=True)
        ready = self._review(running=True)
        if ready is None:
            return
        command, call = ready
        name, code = self._name, self._equivalents(command, call)
        covariates = self._inputs.covariates()

        def done(result: Any) -> str:
            self._shell.user_ns[name] = result
            self._runs.add(Run(command, name, code, result))
            show(self._forget, len(self._runs.all) > 1)
            for panel in self._follow_ups:
                panel.follow(result, covariates)
                show(panel.box, panel.subcommand.name not in command.subcommand.lacks)
            show(self._after_run, True)
            term = f"{result.table.term[0]} " if "terms" in command.flags else ""
            found = term + headline(result)
            return f"Done: {found}. The report is below, and the result is in {name}."

        fit = replace(call, function=analyse).run
        self._worker.start(fit, done, lambda error: self._complain(error, command))

    def _ask(self, panel: FollowUpPanel) -> None:
        if self._worker.busy:
            return
        run = self._runs.all[-1]
        command = panel.command(run.name)
        panel.complain(None, "")

        def work() -> tuple[Call, Any]:
            call = bind(command, Scope({run.name: run.result}))
            return call, call.run()

        def done(outcome: tuple[Call, Any]) -> str:
            code = {"As a magic": f"%ppci {command.line()}", "In Python": outcome[0].python()}
            self._runs.add_follow_up(command.subcommand.name, outcome[1], code)
            return f"Done. See “{command.subcommand.title}” below."

        def failed(error: Exception) -> None:
            panel.complain(blame(error, command, None), one_line(error))

        self._worker.start(work, done, failed)

    def _forget_earlier(self) -> None:
        self._runs.forget_earlier()
        show(self._forget, False)


def _heading(number: int, text: str) -> Any:
    return widgets.HTML(f'<div class="ppci-heading"><b>{number}</b>{text}</div>')
