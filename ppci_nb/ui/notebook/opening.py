"""Opening a form, on a table that a word names or that is handed over."""

from typing import Any

from ppci_nb.errors import InputError
from ppci_nb.ui.grammar.scope import MISSING, Scope
from ppci_nb.ui.grammar.tables import find_table
from ppci_nb.ui.notebook.panel import Form
from ppci_nb.ui.notebook.shell import has_widgets
from ppci_nb.ui.notebook.sources import free_name


def open_form(shell: Any, table: str | None = None, scope: Scope | None = None) -> Form:
    """Show a form, on the table that a word names."""
    if not has_widgets(shell):
        raise InputError("The form needs a Jupyter notebook. Here, use %ppci or ppci.estimate.")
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
