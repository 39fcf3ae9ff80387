"""Filling in the form through its widgets, as a user would, with no browser."""

import html
import re
from datetime import datetime

from ppci_nb.ui.notebook.phrasing import questions

QUESTIONS = questions()
QUICK = {"regression": "linear", "riesz": "linear"}
ATE = {"data": "trial", "outcome": "earnings", "treatment": "trained", **QUICK}


def fill(form, **labels):
    """Choose by the labels that a user sees."""
    for name, label in labels.items():
        field = form._inputs.fields[name]
        if isinstance(label, tuple):
            ticks = {tick.description: tick for tick in field.control.children}
            for own in (*label, *ticks):
                ticks[own].value = own in label
        else:
            field.control.value = label
    return form


def predict(form, prediction, target=None):
    line = form._inputs.fields["predictions"].lines[-1]
    line.prediction.value = prediction
    if target is not None:
        line.target.value = target
    return form


def run(form):
    form._worker.run_button.click()
    return form.result


def upload(form, name, content):
    file = {"name": name, "type": "", "size": len(content), "content": memoryview(content)}
    button = form._inputs.tables["data"].upload
    if button.has_trait("_counter"):  # what the browser sends to ipywidgets 7
        sent = {"metadata": [{"name": name}], "data": [file["content"]]}
        button.set_state(sent | {"_counter": button._counter + 1})
    else:
        button.value = (file | {"last_modified": datetime(2020, 1, 1)},)


def problems(form):
    return {name: field.problem for name, field in form._inputs.fields.items() if field.problem}


def offered(form, name):
    control = form._inputs.fields[name].control
    if hasattr(control, "children"):
        return [tick.description for tick in control.children]
    return [label for label in control.options if label[0] != "("]


def is_hidden(widget):
    return "ppci-hidden" in widget._dom_classes


def visible(form, name):
    """Whether a field is in the form, if only in a fold."""
    return name in form._layout.folds


def shown_code(widget):
    return html.unescape(re.sub("<.*?>", "", widget.value.partition("<pre>")[2]))


def assert_the_code_reproduces(form, shell):
    result = run(form)
    assert result is not None, (problems(form), form._review.problem.value)
    assert shell.user_ns["fit"] is result
    for code in (shown_code(form._review.magic), shown_code(form._review.python)):
        del shell.user_ns["fit"]
        shell.run_cell(code).raise_error()
        assert (shell.user_ns["fit"].estimate, shell.user_ns["fit"].ci) == (
            result.estimate,
            result.ci,
        )
    return result


def text_of(widget):
    return html.unescape(re.sub("<.*?>", "", widget.value))


def ticked(form, name="covariates"):
    return [tick.description for tick in form._inputs.fields[name].control.children if tick.value]


def summary(form):
    """What the form says that a run will do: under each heading, the columns named."""
    facts = re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", form._review.summary.value)
    return {own: re.findall("<code>(.*?)</code>", fact) or fact for own, fact in facts}
