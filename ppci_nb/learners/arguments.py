"""Checks on the settings of losses, dictionaries and networks."""

from math import isfinite
from numbers import Integral, Real

from ppci_nb.errors import InputError


def require_whole(owner: object, name: str, least: int = 1, optional: bool = False) -> None:
    value = getattr(owner, name)
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and value >= least) and not (optional and value is None):
        raise refusal(owner, name, f"a whole number of at least {least}", optional)


def require_number(
    owner: object, name: str, least: float | None = None, optional: bool = False
) -> None:
    """The setting must be finite, and at least `least` or, without that, positive."""
    value = getattr(owner, name)
    number = isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)
    valid = number and (value > 0 if least is None else value >= least)
    if not valid and not (optional and value is None):
        wanted = "a positive number" if least is None else f"a number of at least {least:g}"
        raise refusal(owner, name, wanted, optional)


def refusal(owner: object, name: str, wanted: str, optional: bool = False) -> InputError:
    if optional:
        wanted += ", or None"
    return InputError(
        f"{type(owner).__name__}({name}=...) must be {wanted}, not {getattr(owner, name)!r}.",
        code="bad-option",
        option=name,
    )
