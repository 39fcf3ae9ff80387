"""The form. It spells a command, and runs it just as the magic would."""

from dataclasses import replace
from html import escape
from typing import Any
from weakref import WeakKeyDictionary

import ipywidgets as widgets

from ppci_nb import wording
from ppci_nb.analysis import analyse
from ppci_nb.errors import InputError
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.grammar.parser import Command, OptionError, blaming, check_complete
from ppci_nb.ui.grammar.scope import MISSING, SUITS, Scope
from ppci_nb.ui.grammar.vocabulary import FOLLOW_UP_FLAGS, INTO, SUBCOMMANDS
from ppci_nb.ui.notebook import checks
from ppci_nb.ui.notebook.examples import Examples
from ppci_nb.ui.notebook.fields import Field
from ppci_nb.ui.notebook.followups import FollowUpPanel
from ppci_nb.ui.notebook.inputs import Inputs
from ppci_nb.ui.notebook.layout import Layout
from ppci_nb.ui.notebook.memory import Memory
from ppci_nb.ui.notebook.parts import (
    Fold,
    callout,
    frame,
    heading,
    link,
    row,
    show,
    show_widget,
    styled,
)
from ppci_nb.ui.notebook.runs import Run, Runs, code_html, headline
from ppci_nb.ui.notebook.shell import check_variable_name, configured_defaults
from ppci_nb.ui.notebook.sources import free_name
from ppci_nb.ui.notebook.summary import summary_html
from ppci_nb.ui.notebook.worker import Worker

_TITLE = "Estimate from labeled and unlabeled rows"
_STOPPED = "This form has stopped with its kernel. Run the cells above, and then this one again."
_KEPT = " Your choices will come back."
_NOT_KEPT = "These choices cannot be saved for after a restart. Keep the line below instead."
_OPEN: WeakKeyDictionary[Any, list["Form"]] = WeakKeyDictionary()
"""Each shell's forms that follow its variables."""


class Form:
    """A form in a notebook. `result` is its latest result, and `results` has them all."""

    def __init__(self, shell: Any, table: str | None = None) -> None:
        self._shell, self._table = shell, table
        self._scope = Scope(shell.user_ns)
        self._inputs = Inputs(self._scope, configured_defaults(shell), self._edited)
        self._into = Field(INTO, free_name("fit", shell.user_ns), self._edited)
        self._fields = self._inputs.fields | {"into": self._into}
        self._layout = Layout(self._inputs, self._fields)
        self._worker, self._runs = Worker(self._run), Runs()
        self._examples = Examples(shell.user_ns, self._inputs.set_example)
        self._follow_ups = [FollowUpPanel(SUBCOMMANDS[name], self._ask) for name in FOLLOW_UP_FLAGS]
        self._just_shown = self._is_open = self._is_restored = False
        self._opened_in = shell.execution_count
        others = _OPEN.setdefault(shell, [])
        self._memory = Memory(shell, sum(own._opened_in == self._opened_in for own in others))
        self._box = self._lay_out()
        self._restore()
        self._follow_the_notebook(others)
        self._is_open = True
        self._review()
        self._ipython_display_()

    @property
    def results(self) -> list[Any]:
        return [run.result for run in self._runs.all]

    @property
    def result(self) -> Any:
        """The latest result, after waiting for a fit that is under way. None before any."""
        self._worker.wait()
        return self._runs.all[-1].result if self._runs.all else None

    @property
    def _when_dead(self) -> str:
        return _STOPPED + _KEPT * (self._memory.key is not None)

    def _ipython_display_(self) -> None:
        # The form shows itself on opening, and may be the value of the same cell too.
        if not self._just_shown:
            self._just_shown = True
            show_widget(self._box, self._when_dead)
            self._runs.display()

    def _lay_out(self) -> Any:
        self._restored, self._unsaved = widgets.HTML(), widgets.HTML()
        self._summary, self._problem = widgets.HTML(), widgets.HTML()
        self._banner = styled(
            row(self._restored, link("Start over", self._start_over)), "ppci-note"
        )
        self._check = link("Check them now", self._check_in_full)
        self._magic, self._python = styled(widgets.HTML(), "ppci-code"), widgets.HTML()
        self._code = widgets.VBox([self._magic, Fold("The same in Python", self._python).box])
        self._forget = link("Forget earlier runs", self._forget_earlier)
        self._after_run = widgets.VBox(
            [heading(5, "Ask more of the result"), *(panel.box for panel in self._follow_ups)]
        )
        title = widgets.HTML(
            f'<div class="ppci-title" role="heading" aria-level="2">{_TITLE}</div>'
        )
        show(self._forget, False)
        show(self._after_run, False)
        sections = [
            styled(widgets.HBox([title, self._examples.control]), "ppci-top"),
            *(self._examples.about, self._banner, *self._layout.sections),
            *(heading(4, "Check and run"), self._summary, self._check, self._worker.box),
            *(self._problem, self._unsaved, self._forget, self._code, self._after_run),
        ]
        return frame(sections, _TITLE, self._when_dead)

    def _follow_the_notebook(self, others: list["Form"]) -> None:
        """And take over from the form that this cell opened before."""
        for own in [own for own in others if own._memory.key == self._memory.key is not None]:
            self._shell.events.unregister("post_run_cell", own._after_cell)
            others.remove(own)
        others.append(self)
        self._shell.events.register("post_run_cell", self._after_cell)

    def _after_cell(self, outcome: Any = None) -> None:
        self._just_shown, self._opened_in = False, None
        if self._inputs.refresh():
            self._review()

    def _restore(self) -> None:
        state = self._memory.recall()
        self._is_restored = bool(state)
        self._examples.restore(state.get("examples", []))
        self._into.restore(state.get("into", []))
        self._inputs.restore(state)
        if self._table is not None and state.get("opened on") != [self._table]:
            self._inputs.set(data=(self._table,))

    def _start_over(self) -> None:
        self._is_restored = False
        self._examples.clear()
        self._inputs.restore({})
        self._into.restore([])
        self._inputs.set(data=() if self._table is None else (self._table,))
        self._memory.keep({})

    def _edited(self) -> None:
        if not self._is_open:
            return
        state = self._inputs.state() | {
            "into": [self._into.control.value],
            "examples": self._examples.state(self._table_variables()),
            "opened on": [] if self._table is None else [self._table],
        }
        is_lost = not self._memory.keep(state) and self._memory.key is not None
        self._unsaved.value = callout(_NOT_KEPT * is_lost, "doubt")
        self._review()

    def _table_variables(self) -> list[str]:
        return [str(self._inputs.word(name)).partition(".")[0] for name in self._inputs.tables]

    def _review(
        self, running: bool = False, preview: checks.Preview | None = None
    ) -> tuple[Command, Call] | None:
        """Show each problem beside its field, and return what to run if there is none."""
        inputs = self._inputs
        self._clear()
        command, call, problem = inputs.command(configured_defaults(self._shell)), None, None
        try:
            if inputs.reading.problem:
                raise inputs.reading.problem
            if self._is_complete(command, running):
                call = self._bind(command)
                if preview is None and checks.is_small(call, inputs.frame):
                    preview = checks.preview(command, call, inputs.frame)
        except Exception as error:  # the user's own policy or functional may raise anything
            problem = error
        adjusted = self._show_covariates(command, preview)
        inputs.suggest(command, adjusted, preview.lookalikes if preview else ())
        if problem is not None:
            self._complain(problem, command)
            self._say("Fix the marked problem, then run.")
        if problem is not None or call is None:
            return None
        for doubt in preview.doubts if preview else ():
            self._complain(InputError(doubt), command, "doubt")
        if not inputs.is_choosing:
            self._summary.value = summary_html(
                command, preview, adjusted, inputs.predictions.chosen()
            )
            show(self._check, preview is None)
        asked = [own.column for own in inputs.suggestions.open if own.column in adjusted]
        if asked and checks.is_causal(command):
            self._say(f"Next: say whether {asked[0]} is a prediction or a covariate.")
            if running:
                self._problem.value += callout(
                    f"Not run: {asked[0]} would be adjusted for. Answer the question above."
                )
            return None
        self._say("Ready.")
        return command, call

    def _clear(self) -> None:
        self._layout.arrange()
        self._worker.run_button.description = "Choose rows" if self._inputs.is_choosing else "Run"
        for field in self._fields.values():
            field.complain()
        self._problem.value = self._summary.value = ""
        show(self._code, False)
        show(self._check, False)
        show(self._banner, self._is_restored)
        self._restored.value = "Your earlier choices are back."
        if self._is_restored and (lacking := self._inputs.lacking()):
            self._restored.value = (
                f"Your earlier choices are back, but <b>{escape(wording.listed(lacking))}</b> "
                "cannot be found. Run the cells that make your data, and the form will follow."
            )

    def _bind(self, command: Command) -> Call:
        if not self._inputs.is_choosing:
            self._check_name()
        call = bind(command, self._scope)
        magic, python = self._equivalents(command, call).values()
        self._magic.value = code_html({"The same as one line": magic})
        self._python.value = code_html({"": python})
        show(self._code, True)
        return call

    def _show_covariates(self, command: Command, preview: checks.Preview | None) -> list[str]:
        """Tick those that the default takes, and return all that the run may adjust for."""
        field = self._inputs.covariates
        if preview is not None and not self._inputs.is_choosing:
            field.show_default(preview.covariates)
            return list(preview.covariates)
        field.show_default(self._inputs.default_covariates(command))
        return list(dict.fromkeys([*field.ticked(), *command.flags.get("by", ())]))

    def _is_complete(self, command: Command, running: bool) -> bool:
        """An empty field is no fault until Run is pressed."""
        name, message = None, "This is needed to run."
        try:
            check_complete(command)
        except OptionError as error:
            name = error.name
        else:
            if self._inputs.is_choosing and not command.flags.keys() & {"budget", "width"}:
                name = "budget"
            elif self._inputs.covariates.is_listed and "covariates" not in command.flags:
                # No line can say "none", and an empty field would mean "all".
                name, message = "covariates", "Tick one. For none, use covariates=[] in Python."
                running = running or not self._inputs.covariates.offered
        if name is not None:
            self._say(f"Next: fill in “{self._fields[name].label}”.")
            if running:
                self._fields[name].complain(message)
                self._layout.reveal(name)
        return name is None

    def _say(self, text: str) -> None:
        if not self._worker.busy:
            self._worker.say(text)

    @property
    def _name(self) -> str:
        if self._inputs.is_choosing:
            return free_name("choice", self._shell.user_ns)
        return "".join(self._into.words())

    def _check_name(self) -> None:
        with blaming("into"):
            check_variable_name(self._name)
            value = self._scope.find(self._name)
            if value is not MISSING and not SUITS["result"](value):
                raise InputError(f"{self._name} holds something else. Choose another name.")

    def _equivalents(self, command: Command, call: Call) -> dict[str, str]:
        loads = self._examples.loading_lines(self._table_variables())
        python = ["import ppci_nb as ppci", *loads, f"{self._name} = {call.python()}"]
        return {
            "As a magic": f"{self._name} = %ppci {command.line()}",
            "In Python": "\n".join(python),
        }

    def _complain(self, error: Exception, command: Command, severity: str = "problem") -> None:
        name, message = checks.blame(error, command, self._inputs.frame), one_line(error)
        if name not in self._layout.folds:
            self._problem.value += callout(message, severity)
            return
        if "predictions={" in message:
            message += " In this form, say what each column predicts under Predictions."
        self._fields[name].complain(message, severity)
        self._layout.reveal(name)

    def _check_in_full(self) -> None:
        """For tables that are too large to check at every edit."""
        if self._worker.busy:
            return
        inputs = self._inputs
        command = inputs.command(configured_defaults(self._shell))
        version, table = inputs.reading.version, inputs.frame

        def done(preview: checks.Preview) -> str:
            now = inputs.command(configured_defaults(self._shell)), inputs.reading.version
            if now != (command, version):
                return "The form was edited during the check. Check again, or run."
            return "Checked. " + ("Ready." if self._review(preview=preview) else "See above.")

        self._worker.start(
            lambda: checks.preview(command, bind(command, self._scope), table),
            done,
            lambda error: self._complain(error, command),
        )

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
        covariates = [(word, word) for word in self._inputs.covariates.ticked()]

        def chosen(choice: Any) -> str:
            self._shell.user_ns[name] = choice
            self._runs.add_follow_up("choose", choice, code)
            return f"Done. The rows are in {name}. To label them, run %ppci label {name}."

        def fitted(result: Any) -> str:
            self._shell.user_ns[name] = result
            self._runs.add(Run(command, name, code, result))
            show(self._forget, len(self._runs.all) > 1)
            for panel in self._follow_ups:
                panel.follow(result, covariates)
                show(panel.box, panel.subcommand.name not in command.subcommand.lacks)
            show(self._after_run, not set(FOLLOW_UP_FLAGS) <= set(command.subcommand.lacks))
            term = f"{result.table.term[0]} " if "terms" in command.flags else ""
            found = term + headline(result)
            return f"Done: {found}. The report is below, and the result is in {name}."

        work = call if command.subcommand.task else replace(call, function=analyse)
        done = chosen if command.subcommand.task else fitted
        self._worker.start(work.run, done, lambda error: self._complain(error, command))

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
            panel.complain(checks.blame(error, command, None), one_line(error))

        self._worker.start(work, done, failed)

    def _forget_earlier(self) -> None:
        self._runs.forget_earlier()
        show(self._forget, False)
