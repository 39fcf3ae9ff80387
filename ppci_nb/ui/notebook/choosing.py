"""The form's way to choose rows to label, for the question that it has been filled in with."""

from collections.abc import Callable
from typing import Any

import ipywidgets as widgets

from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.execution import one_line
from ppci_nb.ui.grammar.labeling_flags import CHOOSE
from ppci_nb.ui.grammar.parser import Command, check_complete
from ppci_nb.ui.grammar.scope import Scope
from ppci_nb.ui.grammar.vocabulary import for_task
from ppci_nb.ui.notebook.fields import callout, fold, grid, make_field, note, styled
from ppci_nb.ui.notebook.runs import Runs
from ppci_nb.ui.notebook.sources import free_name
from ppci_nb.ui.notebook.worker import Worker

_HELP = "Draw the rows whose labels would narrow this estimate most. It needs no labels yet."


class ChoosingPanel:
    def __init__(
        self, shell: Any, question: Callable[[], Command], worker: Worker, runs: Runs
    ) -> None:
        self._shell, self._question, self._worker, self._runs = shell, question, worker, runs
        self.fields = {
            option.name: make_field(option, option.default, lambda: None)
            for option in CHOOSE
            if option.name in ("budget", "width")
        }
        self.button, self.problem = widgets.Button(description="Choose rows"), widgets.HTML()
        self.button.on_click(lambda button: self._choose())
        boxes = grid([field.box for field in self.fields.values()])
        parts = widgets.VBox([note(_HELP), boxes, self.button, self.problem])
        self.box = fold("Or first choose which rows to label", styled(parts, "ppci-stack"))

    def _choose(self) -> None:
        if self._worker.busy:
            return
        self.problem.value = ""
        asked, name = self._question(), free_name("choice", self._shell.user_ns)
        own = {key: field.words() for key, field in self.fields.items() if field.words()}
        command = Command(
            for_task("choose", asked.subcommand), asked.subject, {**asked.flags, **own}
        )

        def work() -> Any:
            check_complete(command)
            call = bind(command, Scope(self._shell.user_ns))
            return call.python(), call.run()

        def done(outcome: Any) -> str:
            python, self._shell.user_ns[name] = outcome
            code = {
                "As a magic": f"{name} = %ppci {command.line()}",
                "In Python": f"{name} = {python}",
            }
            self._runs.add_follow_up("choose", outcome[1], code)
            return f"Done. The rows are in {name}. To label them, run %ppci label {name}."

        def failed(error: Exception) -> None:
            self.problem.value = callout(one_line(error))

        self._worker.start(work, done, failed)
