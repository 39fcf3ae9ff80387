"""The outermost box of a form: its style, its script, and what it says if its kernel is gone.

That shows in three ways. The widget manager tells of a restart. After a shutdown nothing tells, so
the script's ping goes unanswered. And a reopened notebook has no widget at all, only other outputs.
"""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import ipywidgets as widgets
from IPython.display import display

from ppci_nb.ui.notebook.parts import button, callout, make, styled

_WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"
# Hidden at first, so that it does not flash while the widget loads.
_IF_ABSENT = (
    "<style>@keyframes ppci-wait {{ from, to {{ visibility: hidden }} }} "
    ".ppci-absent {{ animation: ppci-wait 4s }}</style>"
    '<p class="ppci-absent"><b>If no form shows here, its kernel has stopped.</b> {}</p>'
)


class Frame:
    def __init__(self, name: str, *parts: Sequence[Any], remembers: bool = False) -> None:
        """The notice stands above each of the parts, so that a tall form has one in view."""
        self._remedy = "Run the cells above, and then this one."
        self._remedy += " Your choices will come back." * remembers
        style, script = (
            files(__package__).joinpath(file).read_text("utf-8") for file in ("form.css", "form.js")
        )
        anchor = f'<style>{style}</style><ppci-anchor data-name="{name}"></ppci-anchor>'
        # An Output runs the script with no extension of ours, and it is not saved in the notebook.
        runner, data = widgets.Output(), {"application/javascript": script, "text/plain": ""}
        runner.outputs = ({"output_type": "display_data", "data": data, "metadata": {}},)
        self._ping = button("Ping", self._answer, "ppci-ping")
        self._answers = 0
        children = [make(widgets.HTML, anchor), styled(runner, "ppci-script"), self._ping]
        for part in parts:
            children += [*self._notices(), styled(make(widgets.VBox, list(part)), "ppci-body")]
        self.box = styled(make(widgets.VBox, children), "ppci-form")

    def display(self) -> None:
        # Written out, since ipywidgets 7 has no method that gives it.
        view = {"version_major": 2, "version_minor": 0, "model_id": self.box.model_id}
        display(
            {_WIDGET_VIEW: view, "text/plain": "A form, which needs a running kernel."}, raw=True
        )
        display({"text/html": _IF_ABSENT.format(self._remedy), "text/plain": ""}, raw=True)

    def _notices(self) -> list[Any]:
        findings = {
            "ppci-dead": "This form stopped with its kernel.",
            "ppci-silent": "The kernel does not answer. If it is busy, wait. If not, it stopped.",
        }
        return [
            styled(make(widgets.HTML, callout(f"{finding} {self._remedy}", "warning")), css_class)
            for css_class, finding in findings.items()
        ]

    def _answer(self) -> None:
        self._answers += 1
        self._ping.description = str(self._answers)
