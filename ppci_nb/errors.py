"""The one error and the one warning that users meet."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from difflib import get_close_matches


class Message(str):
    """A warning or a note. Its words may change between releases, and its `code` does not.

    `option` and `column` say what it is about, where that is one keyword or one column.
    """

    code: str
    option: str | None
    column: Hashable | None

    def __new__(
        cls, text: str, code: str, *, option: str | None = None, column: Hashable | None = None
    ) -> Message:
        message = super().__new__(cls, text)
        message.code, message.option, message.column = code, option, column
        return message

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return str(self), self.code

    def reworded(self, text: str) -> Message:
        """Of the same kind, and about the same option and column."""
        return Message(text, self.code, option=self.option, column=self.column)


def as_message(text: str) -> Message:
    """Text of no known kind, such as a warning from a user's learner, has the code "other"."""
    return text if isinstance(text, Message) else Message(text, "other")


class InputError(ValueError):
    """The data or the options cannot give a sound answer. The message has cause and remedy.

    `code` names its kind, and stays the same between releases. `option` and `column` say what it
    is about, where that is one keyword or one column.
    """

    def __init__(
        self,
        *args: object,
        code: str = "input",
        option: str | None = None,
        column: Hashable | None = None,
    ) -> None:
        super().__init__(*args)
        self.code, self.option, self.column = code, option, column


class UnknownKeyword(InputError, TypeError):
    """Callers may catch it as they would Python's own error."""


class PPCIWarning(UserWarning):
    """A reason to doubt a result. Each also stays in `result.warnings`.

    `code` names its kind, and stays the same between releases. `option` and `column` say what it
    is about, where that is one keyword or one column.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        message = as_message(args[0] if args and isinstance(args[0], str) else "")
        self.code, self.option, self.column = message.code, message.option, message.column


def is_a_lock(name: str) -> bool:
    """Ours, Excel's or LibreOffice's, each named much like the file that it guards."""
    return name.endswith(".lock") or name.startswith(("~$", ".~lock."))


def did_you_mean(word: object, known: Iterable[object], likeness: float = 0.6) -> str:
    """A sentence that suggests the closest known name, with a leading space; or nothing."""
    spellings = {str(name).casefold(): name for name in known}
    close = get_close_matches(str(word).casefold(), spellings, n=1, cutoff=likeness)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
