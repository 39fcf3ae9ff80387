"""From the names and objects that users give to dictionaries and losses."""

from importlib import import_module
from typing import Any

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.learners.riesz.dictionaries import Dictionary
from ppci_nb.learners.riesz.losses import BKL, PU, UKL, Loss, Power, Squared

# Named by module, so that only the dictionary in use is imported.
_DICTIONARIES = {
    "auto": ("guided", "Guided"),
    "linear": ("dictionaries", "Linear"),
    "polynomial": ("dictionaries", "Polynomial"),
    "spline": ("dictionaries", "Spline"),
    "fourier": ("kernels", "Fourier"),
    "nystroem": ("kernels", "Nystroem"),
    "forest": ("forest", "Forest"),
    "matching": ("matching", "Matching"),
    "embedding": ("neural", "Embedding"),
    "neural": ("neural", "Neural"),
    "infinitesimal": ("infinitesimal", "Infinitesimal"),
}
_LOSSES = {loss.name: loss for loss in (Squared, UKL, BKL, Power, PU)}


def dictionary_of(choice: Any) -> Dictionary:
    if isinstance(choice, Dictionary):
        return choice
    if isinstance(choice, str) and choice in _DICTIONARIES:
        return _load(*_DICTIONARIES[choice])()
    if isinstance(choice, list | tuple) and choice:
        parts = tuple(map(dictionary_of, choice))
        if len(parts) > 1 and any(part.name == "neural" for part in parts):
            raise InputError(
                "A network trained end to end cannot be part of a union. Use 'embedding' there.",
                code="unsupported",
                option="riesz",
            )
        return _load("composed", "Union")(parts) if len(parts) > 1 else parts[0]
    if not isinstance(choice, type) and hasattr(choice, "fit") and hasattr(choice, "transform"):
        return _load("composed", "Transformer")(choice)
    raise InputError(
        f"The weights' dictionary cannot be {_shown(choice, _DICTIONARIES)} It takes "
        f"{', '.join(_DICTIONARIES)}, an object from ppci.dictionaries, a scikit-learn "
        "transformer, or a list of these.",
        code="bad-option",
        option="riesz",
    )


def loss_of(choice: Any) -> Loss | None:
    """None stands for "auto"."""
    if isinstance(choice, Loss):
        return choice
    if isinstance(choice, str) and choice in ("auto", *_LOSSES):
        return None if choice == "auto" else _LOSSES[choice]()
    if callable(choice) and not isinstance(choice, type):
        return _load("generator", "Generator")(choice)
    raise InputError(
        f"loss cannot be {_shown(choice, _LOSSES)} It takes auto, {', '.join(_LOSSES)}, an object "
        "from ppci.losses, or a convex generator written in JAX.",
        code="bad-option",
        option="loss",
    )


def _load(module: str, name: str) -> Any:
    return getattr(import_module(f"ppci_nb.learners.riesz.{module}"), name)


def _shown(choice: Any, names: Any) -> str:
    if isinstance(choice, type):
        return f"the class {choice.__name__}. Did you mean {choice.__name__}()?"
    if isinstance(choice, str):
        return f"{choice!r}.{did_you_mean(choice, names)}"
    return f"{' '.join(repr(choice).split())[:60]}."
