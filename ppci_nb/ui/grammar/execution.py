"""Running a command for the magic or the shell, with the files that it asks for."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppci_nb.errors import InputError, PPCIWarning
from ppci_nb.ui.grammar.binding import bind, bind_follow_ups
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.grammar.scope import Scope, is_frame

_WRITERS = {"html": "to_html", "save": "save"}


@dataclass(frozen=True)
class Answer:
    result: Any
    follow_ups: Mapping[str, Any]
    remark: str = ""
    """On the files that were written."""

    def text(self) -> str:
        reports = [] if is_frame(self.result) else [self.result, *self.follow_ups.values()]
        return "\n\n".join(filter(None, map(str, (*reports, self.remark))))

    def json(self) -> str:
        further = {name: answer.to_dict() for name, answer in self.follow_ups.items()}
        return json.dumps(self.result.to_dict() | further, indent=2, allow_nan=False)


def execute(
    command: Command,
    scope: Scope,
    defaults: Mapping[str, Any] | None = None,
    keep: Callable[[Any], None] = lambda result: None,
) -> Answer:
    """Check all that can be checked, then run. `keep` gets the result as soon as it exists."""
    from ppci_nb.ui.grammar.paper_files import PaperFiles, check_writable

    call, follow_ups = bind(command, scope, defaults), bind_follow_ups(command, scope)
    if command.subcommand.task == "choose" or command.subcommand.name in ("collect", "history"):
        from ppci_nb.ui.grammar.label_files import LabelFiles

        result, remark = LabelFiles(command, scope).run(call, keep)
        return Answer(result, {}, remark)
    paths = {name: Path(command.flags[name][0]) for name in _WRITERS if name in command.flags}
    for_a_paper = PaperFiles(command, scope, follow_ups)
    taken = [Path(word) for word in (*command.subjects, command.word("unlabeled")) if word]
    for name, path in (paths | for_a_paper.paths).items():
        check_writable(name, path.expanduser(), taken)
        taken.append(path)
    result = call.run()
    keep(result)
    for name, path in paths.items():
        getattr(result, _WRITERS[name])(path.expanduser())
    answers = {name: getattr(result, name)(**keywords) for name, keywords in follow_ups.items()}
    for_a_paper.write(result, answers)
    return Answer(result, answers)


@contextmanager
def collected_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Hold back the warnings given inside, so that the caller can word them. Not for threads."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PPCIWarning)
        yield caught


def one_line(error: BaseException | str) -> str:
    """A warning, an input error's message, or the type and message of any other failure."""
    message = " ".join(line.strip() for line in str(error).splitlines() if line.strip())
    return message if isinstance(error, InputError | str) else f"{type(error).__name__}: {message}"
