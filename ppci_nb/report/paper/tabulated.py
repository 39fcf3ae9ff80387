"""The two methods of everything that can be a table in a paper."""

import re
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from ppci_nb.errors import InputError
from ppci_nb.io.writing import PathLike, written
from ppci_nb.ranges import is_whole
from ppci_nb.report.paper import latex, markdown
from ppci_nb.report.paper.exhibit import Exhibit

_MAX_DIGITS = 15
_KEY = re.compile(r"[\w:./+-]+", re.ASCII)


class Tabulated(ABC):
    @abstractmethod
    def _exhibit(self, digits: int | None) -> Exhibit: ...

    def to_latex(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        digits: int | None = None,
    ) -> str:
        """A booktabs table with its notes and warnings, which is also written to `path` if given.

        `caption` is plain text, and `label` is the key for `\\ref`. `digits` is the number of
        decimals; by default, each row goes to the second digit of its standard error.
        """
        check_table_options(caption, label, digits)
        return written(latex.table(self._captioned(caption, digits), label), path)

    def to_markdown(
        self, path: PathLike | None = None, *, caption: str | None = None, digits: int | None = None
    ) -> str:
        """The table of `to_latex` as a Markdown pipe table."""
        check_table_options(caption, None, digits)
        return written(markdown.table(self._captioned(caption, digits)), path)

    def _captioned(self, caption: str | None, digits: int | None) -> Exhibit:
        exhibit = self._exhibit(None if digits is None else int(digits))
        return exhibit if caption is None else replace(exhibit, caption=caption)


def check_table_options(caption: Any, label: Any, digits: Any) -> None:
    if not isinstance(caption, str | None):
        raise InputError(
            f"caption= must be text, not {caption!r}.", code="bad-option", option="caption"
        )
    if label is not None and not (isinstance(label, str) and _KEY.fullmatch(label)):
        raise InputError(
            "label= must be a key such as 'tab:effects', of letters, digits and _ : . / + -, "
            f"not {label!r}.",
            code="bad-option",
            option="label",
        )
    if digits is not None and not (is_whole(digits) and 0 <= digits <= _MAX_DIGITS):
        raise InputError(
            f"digits= must be a number of decimals, from 0 to {_MAX_DIGITS}, not {digits!r}.",
            code="bad-option",
            option="digits",
        )
