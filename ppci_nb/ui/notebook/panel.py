"""The form. It spells a command, and runs it just as the magic would."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import ipywidgets as widgets

from ppci_nb.analysis import analyse
from ppci_nb.errors import InputError
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.calls import Call
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.grammar.parser import check_complete
from ppci_nb.ui.grammar.scope import MISSING, Scope
from ppci_nb.ui.grammar.tables import find_table
from ppci_nb.ui.grammar.vocabulary import FOLLOW_UP_FLAGS, OTHER_SUBCOMMANDS
from ppci_nb.ui.notebook.followups import FollowUpPanel
from ppci_nb.ui.notebook.frame import Frame
from ppci_nb.ui.notebook.inputs import Inputs
from ppci_nb.ui.notebook.layout import Layout
from ppci_nb.ui.notebook.memory import Keeper, Memory
from ppci_nb.ui.notebook.parts import button, heading, link, make, row, share_afresh, show, styled
from ppci_nb.ui.notebook.preview import blame, terms_flag
from ppci_nb.ui.notebook.review import Review
from ppci_nb.ui.notebook.runs import PAPER, Run, Runs, headline
from ppci_nb.ui.notebook.shell import configured_defaults, has_widgets
from ppci_nb.ui.notebook.sources import Examples, free_name
from ppci_nb.ui.notebook.worker import Worker

_TITLE = "Estimate from labeled and unlabeled rows"
_OPEN: WeakKeyDictionary[Any, list["Form"]] = WeakKeyDictionary()
"""Each shell's forms that follow its variables."""


class Form:
    """A form in a notebook. `result` is its latest result, and `results` has them all."""

    def __init__(self, shell: Any, table: str | None = None) -> None:
        share_afresh()
        self._shell = shell
        self._just_shown, self._is_new = False, True
        others = _OPEN.setdefault(shell, [])
        self._memory = Memory(shell, earlier_in_cell=sum(other._is_new for other in others))
        self._inputs = inputs = Inputs(
            Scope(shell.user_ns), configured_defaults(shell), self._edited
        )
        self._layout = Layout(inputs)
        self._examples = Examples(shell.user_ns, inputs.set_example)
        inputs.jobs.load_example = self._examples.pick
        self._worker, self._runs = Worker(self._run), Runs()
        self._review = Review(shell, inputs, self._layout, self._examples, self._worker)
        self._keeper = Keeper(self._memory, inputs, self._examples, table, self._update)
        self._follow_ups = [
            FollowUpPanel(OTHER_SUBCOMMANDS[name], self._ask) for name in FOLLOW_UP_FLAGS
        ]
        self._frame = self._lay_out()
        self._keeper.restore()
        self._follow_the_notebook(others)
        inputs.avoid_names([other._inputs.word("into") for other in others if other is not self])
        self._update()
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
            self._frame.display()
            self._runs.outputs.display()

    def _lay_out(self) -> Frame:
        self._forget = link("Forget earlier runs", self._forget_earlier)
        self._after_run = make(
            widgets.VBox,
            [
                heading(5, "Ask more of the result"),
                *(panel.box for panel in self._follow_ups),
                row(button("Show the table and methods for a paper", self._show_paper)),
            ],
        )
        show(self._forget, False)
        show(self._after_run, False)
        title = make(
            widgets.HTML, f'<div class="ppci-title" role="heading" aria-level="2">{_TITLE}</div>'
        )
        top = styled(make(widgets.HBox, [title, self._examples.control]), "ppci-top")
        review, keeper = self._review, self._keeper
        choices = [top, self._examples.about, keeper.banner, *self._layout.sections]
        checking = [heading(4, "Check and run"), review.summary, review.check]
        running = [self._worker.box, review.problem, keeper.trouble, self._forget, review.code]
        parts = (
            [*choices, *checking],
            [
                *running,
                self._after_run,
                styled(make(widgets.Box, [self._runs.outputs]), "ppci-script"),
            ],
        )
        return Frame(_TITLE, *parts, remembers=self._memory.key is not None)

    def _follow_the_notebook(self, others: list["Form"]) -> None:
        """And take over from the form that this cell opened before."""
        for other in [
            other for other in others if other._memory.key == self._memory.key is not None
        ]:
            self._shell.events.unregister("post_run_cell", other._after_cell)
            others.remove(other)
        others.append(self)
        self._shell.events.register("post_run_cell", self._after_cell)

    def _after_cell(self, outcome: Any = None) -> None:
        self._just_shown = self._is_new = False
        if self._inputs.refresh():
            self._update()

    def _edited(self) -> None:
        self._keeper.keep()
        self._update()

    def _update(self) -> None:
        self._worker.run_button.description = "Choose rows" if self._inputs.is_choosing else "Run"
        self._keeper.describe()
        self._review.update()

    def _run(self) -> None:
        if self._worker.busy:
            return
        # A cell may have edited the table in place.
        self._inputs.refresh(reread=True)
        ready = self._review.update(running=True)
        if ready is None:
            return
        command, call = ready
        self._keeper.dismiss()
        name, code = self._inputs.name, self._review.equivalents(command, call)
        covariates = [(word, word) for word in self._inputs.covariates.ticked()]

        def chosen(choice: Any) -> str:
            self._shell.user_ns[name] = choice
            self._runs.add_follow_up("choose", choice, code)
            return f"Done. The rows are in {name}. To label them, run %ppci label {name}."

        def fitted(result: Any) -> str:
            self._shell.user_ns[name] = result
            self._runs.add(Run(command, name, code, result))
            show(self._forget, len(self._runs.all) > 1)
            refused = command.subcommand.refused
            for panel in self._follow_ups:
                panel.follow(result, covariates, refused)
            show(self._after_run, True)
            term = f"{result.table.term[0]} " if terms_flag(command) else ""
            found = term + headline(result)
            report = f"The report of run {self._runs.count} is below"
            return f"Done: {found}. {report}, and the result is in {name}."

        work = call if command.subcommand.task else replace(call, function=analyse)
        done = chosen if command.subcommand.task else fitted
        self._worker.start(work.run, done, lambda error: self._review.complain(error, command))

    def _ask(self, panel: FollowUpPanel) -> None:
        if self._worker.busy:
            return
        run = self._runs.all[-1]
        command = panel.command(run.name)
        panel.complain(None, "")

        def work() -> tuple[Call, Any]:
            check_complete(command)
            call = bind(command, Scope({run.name: run.result}))
            return call, call.run()

        def done(outcome: tuple[Call, Any]) -> str:
            code = {"As a magic": f"%ppci {command.line()}", "In Python": outcome[0].python()}
            self._runs.add_follow_up(command.subcommand.name, outcome[1], code)
            return f"Done. See “{command.subcommand.title}” below."

        def failed(error: Exception) -> None:
            panel.complain(blame(error, command), one_line(error))

        self._worker.start(work, done, failed)

    def _show_paper(self) -> None:
        if self._worker.busy:
            return
        run = self._runs.all[-1]

        def work() -> dict[str, str]:
            return {
                f"The table in Markdown, from {run.name}.to_markdown()": run.result.to_markdown(),
                f"The table in LaTeX, from {run.name}.to_latex()": run.result.to_latex(),
                f"The methods, from {run.name}.methods()": str(run.result.methods()),
            }

        def done(texts: dict[str, str]) -> str:
            self._runs.add_paper(texts)
            return f"Done. See “{PAPER}” below."

        self._worker.start(work, done, lambda error: self._review.complain(error, run.command))

    def _forget_earlier(self) -> None:
        self._runs.forget_earlier()
        show(self._forget, False)


def open_form(shell: Any, table: str | None = None, scope: Scope | None = None) -> Form:
    """Show a form, on the table that a word names."""
    if not has_widgets(shell):
        raise InputError(
            "The form needs a Jupyter notebook. Here, use %ppci or ppci.estimate.",
            code="needs-a-notebook",
        )
    if table is not None and scope is not None:
        value = find_table(table, scope).value
        if scope.find(table) is not MISSING:
            table = _word_for(shell, value, table)
    return Form(shell, table)


def open_form_on(shell: Any, data: Any) -> Form:
    if data is None or not has_widgets(shell):
        return open_form(shell)
    return open_form(shell, _word_for(shell, data, "data"), Scope(shell.user_ns))


def _word_for(shell: Any, table: Any, name: str) -> str:
    """A word for the table that outlasts this cell, as the form and its code need one."""
    scope = Scope(shell.user_ns)
    if isinstance(table, str) or hasattr(table, "__fspath__"):
        return scope.literal(str(table))
    for word in (name, *scope.names(lambda value: value is table)):
        if scope.find(word) is table:
            return word
    name = free_name(name, shell.user_ns)
    shell.user_ns[name] = table
    return name
