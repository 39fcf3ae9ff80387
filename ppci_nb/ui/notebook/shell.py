"""What the magic and the form both ask of IPython: defaults, widgets and names for variables."""

import keyword
from typing import Any

from traitlets import Float, Int, TraitError, Unicode, Union, validate
from traitlets.config import Configurable

from ppci_nb.errors import InputError
from ppci_nb.options import OPTIONS, check_options

_MAGICS = "PPCIMagics"
_CONFIGURABLE = {name: option for name, option in OPTIONS.items() if option.default is not None}

_Traits: Any = type(
    "_Traits",
    (Configurable,),
    {
        name: Union(
            [Int(), Float(), Unicode()],
            default_value=option.default,
            help=option.help,
        ).tag(config=True)
        for name, option in _CONFIGURABLE.items()
    },
)


class Defaults(_Traits):
    """A trait for each option that has a default."""

    @validate(*_CONFIGURABLE)
    def _check_default(self, proposal: dict[str, Any]) -> Any:
        try:
            check_options(**{proposal["trait"].name: proposal["value"]})
        except InputError as error:
            raise TraitError(str(error)) from None
        return proposal["value"]


def configured_defaults(shell: Any) -> dict[str, Any]:
    """The keywords whose defaults the user has changed."""
    magics = shell.magics_manager.registry.get(_MAGICS)
    if magics is None:  # The extension is not loaded. Traitlets finds settings by a class's name.
        magics = type(_MAGICS, (Defaults,), {})(config=shell.config)
    values = {name: getattr(magics, name) for name in _CONFIGURABLE}
    return {name: value for name, value in values.items() if value != OPTIONS[name].default}


def has_widgets(shell: Any) -> bool:
    return getattr(shell, "kernel", None) is not None


def check_variable_name(name: str) -> None:
    if not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(
            f"{str(name)!r} cannot be a variable's name. Use a name such as fit.",
            code="bad-option",
            option="into",
        )
