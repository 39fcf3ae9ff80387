"""The `%ppci` magic and the form. There are no statistics here."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppci_nb.ui.notebook.panel import Form


def form(data: Any = None) -> "Form":
    """Open the form in a notebook, on a table or a file's path if one is given.

    The returned object has the latest result as `result`, and all of them as `results`.
    """
    from IPython import get_ipython

    from ppci_nb.ui.notebook.panel import open_form_on

    return open_form_on(get_ipython(), data)
