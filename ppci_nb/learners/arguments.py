"""Checks on the settings of losses, dictionaries and networks."""

from math import inf

from ppci_nb import ranges
from ppci_nb.errors import InputError


def require_whole(owner: object, name: str, least: int, most: int, optional: bool = False) -> None:
    if (value := getattr(owner, name)) is not None or not optional:
        ranges.require_whole(name, value, least, most, f"{type(owner).__name__}({name}=...)")


def require_number(
    owner: object, name: str, least: float | None = None, most: float = inf, optional: bool = False
) -> None:
    """The setting must be finite, and at least `least` or, without that, positive."""
    value = getattr(owner, name)
    valid = ranges.is_number(value) and (value > 0 if least is None else value >= least)
    if not (valid and value <= most) and not (optional and value is None):
        wanted = "a positive number" if least is None else f"a number of at least {least:g}"
        raise refusal(owner, name, wanted if most == inf else f"{wanted}, up to {most:g}", optional)


def refusal(owner: object, name: str, wanted: str, optional: bool = False) -> InputError:
    if optional:
        wanted += ", or None"
    return InputError(
        f"{type(owner).__name__}({name}=...) must be {wanted}, not "
        f"{ranges.brief(getattr(owner, name))}.",
        code="bad-option",
        option=name,
    )
