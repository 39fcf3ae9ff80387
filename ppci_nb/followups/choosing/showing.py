"""Which columns the person who labels gets to see."""

from collections.abc import Hashable
from typing import Any

from ppci_nb.data.outcomes import as_names
from ppci_nb.errors import InputError
from ppci_nb.followups.choosing.pool import Pool, is_prose
from ppci_nb.io.origin import Header, listed


def shown_columns(pool: Pool, show: Any) -> list[Hashable]:
    """By default any prose; or else all but what could sway them, such as a prediction."""
    call, table = pool.call, pool.table
    if show is not None:
        header = Header(table.columns, call.header.origin, table.index.names)
        names = list(dict.fromkeys(header.require(name, "show=") for name in as_names(show)))
        if asked := [name for name in names if name in pool.columns]:
            raise InputError(f"show= has {listed(asked)}, which is to be filled in. Leave it out.")
        return names
    swaying = {*pool.columns, *call.named.responses, pool.treatment}
    swaying |= {name for names in call.named.predictions.values() for name in names}
    others = [name for name in table.columns if name not in swaying]
    prose = [name for name in others if is_prose(table[name])]
    return prose or [name for name in others if name in call.frame.columns]
