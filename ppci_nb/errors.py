"""The one error and the one warning that users meet."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the options cannot give a sound answer. The message has cause and remedy."""


class UnknownKeyword(InputError, TypeError):
    """Callers may catch it as they would Python's own error."""


class PPCIWarning(UserWarning):
    """A reason to doubt a result. Each also stays in `result.warnings`."""


def did_you_mean(word: object, known: Iterable[object]) -> str:
    """A sentence that suggests the closest known name, with a leading space; or nothing."""
    spellings = {str(name).casefold(): name for name in known}
    close = get_close_matches(str(word).casefold(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
