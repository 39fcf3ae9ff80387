"""The file that a spreadsheet program made of a sheet."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ppci_nb.io.files import File, find_format
from ppci_nb.io.files.access import find_encoding, open_text
from ppci_nb.io.sheets.layout import ROW

_SEPARATOR = re.compile(f'{ROW}"*([,;\t])')
_LONGEST_HEADER = 100_000


def as_saved(source: Any) -> Any:
    """A text file with its separator, for which the | between answers could be mistaken."""
    file = File(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(file, File) or file.separator is not None:
        return file
    # Reading it says what is wrong with it.
    with suppress(Exception):
        if find_format(file) == "text":
            with open_text(file, find_encoding(file, 1)[0]) as text:
                if found := _SEPARATOR.search(text.readline(_LONGEST_HEADER)):
                    return replace(file, separator=found[1])
    return file
