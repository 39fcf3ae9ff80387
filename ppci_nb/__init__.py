"""Prediction-powered causal inference: effects and means from few outcomes and many rows.

The names in `__all__` are the public interface. So are the submodules `datasets`,
`dictionaries` and `losses`; the others are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppci_nb.errors import InputError, PPCIWarning

if TYPE_CHECKING:
    from ppci_nb.analysis import estimate
    from ppci_nb.balancing import RieszRegression
    from ppci_nb.bayes.models import Bayes
    from ppci_nb.data.ratings import Ratings
    from ppci_nb.data.texts.declaration import Text
    from ppci_nb.estimands import (
        AME,
        APE,
        ATE,
        ATT,
        LATE,
        Coefficients,
        DiD,
        DoseResponse,
        Functional,
        Mean,
        Metrics,
        Quantile,
        Ranking,
        Shift,
        SurrogateIndex,
        Survival,
    )
    from ppci_nb.io.files import File
    from ppci_nb.labels import choose, collect, label_history
    from ppci_nb.learners.riesz import Riesz
    from ppci_nb.monitoring import monitor
    from ppci_nb.report.choice import Choice
    from ppci_nb.report.comparison import compare
    from ppci_nb.report.result import Result, load
    from ppci_nb.ui.labeling import label
    from ppci_nb.ui.notebook import form

__version__ = "0.1.0"

# Imported on first use, so that `import ppci_nb` and `ppci --help` stay instant.
_HOMES = {
    "AME": "estimands",
    "APE": "estimands",
    "ATE": "estimands",
    "ATT": "estimands",
    "Bayes": "bayes.models",
    "Choice": "report.choice",
    "Coefficients": "estimands",
    "DiD": "estimands",
    "DoseResponse": "estimands",
    "File": "io.files",
    "Functional": "estimands",
    "LATE": "estimands",
    "Mean": "estimands",
    "Metrics": "estimands",
    "Quantile": "estimands",
    "Ranking": "estimands",
    "Ratings": "data.ratings",
    "Text": "data.texts.declaration",
    "Result": "report.result",
    "Riesz": "learners.riesz",
    "RieszRegression": "balancing",
    "Shift": "estimands",
    "SurrogateIndex": "estimands",
    "Survival": "estimands",
    "choose": "labels",
    "collect": "labels",
    "compare": "report.comparison",
    "estimate": "analysis",
    "form": "ui.notebook",
    "label": "ui.labeling",
    "label_history": "labels",
    "load": "report.result",
    "monitor": "monitoring",
}

__all__ = [
    "AME",
    "APE",
    "ATE",
    "ATT",
    "LATE",
    "Bayes",
    "Choice",
    "Coefficients",
    "DiD",
    "DoseResponse",
    "File",
    "Functional",
    "InputError",
    "Mean",
    "Metrics",
    "PPCIWarning",
    "Quantile",
    "Ranking",
    "Ratings",
    "Result",
    "Riesz",
    "RieszRegression",
    "Shift",
    "SurrogateIndex",
    "Survival",
    "Text",
    "choose",
    "collect",
    "compare",
    "estimate",
    "form",
    "label",
    "label_history",
    "load",
    "monitor",
]


def load_ipython_extension(shell: Any) -> None:
    """Called by `%load_ext ppci_nb`."""
    from ppci_nb.ui.notebook.magic import register

    register(shell)


def __getattr__(name: str) -> Any:
    if name in ("datasets", "dictionaries", "losses"):
        return import_module(f"ppci_nb.{name}")
    if name in _HOMES:
        return getattr(import_module(f"ppci_nb.{_HOMES[name]}"), name)
    # An estimand is one file, and need not be listed here.
    if name[0].isupper() and hasattr(estimands := import_module("ppci_nb.estimands"), name):
        found = getattr(estimands, name)
        if hasattr(found, "words"):
            return found
    raise AttributeError(f"module 'ppci_nb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
