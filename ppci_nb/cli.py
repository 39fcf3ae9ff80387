"""The `ppci` shell command. Exit status: 0 done, 2 bad input, 130 interrupted, 1 anything else."""

import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

from ppci_nb import __version__
from ppci_nb.errors import InputError, PPCIWarning
from ppci_nb.ui.grammar.execution import collected_warnings, execute, one_line
from ppci_nb.ui.grammar.help import SHELL, help_text
from ppci_nb.ui.grammar.parser import parse, wants_help
from ppci_nb.ui.grammar.scope import ScriptScope, is_frame
from ppci_nb.ui.grammar.vocabulary import NOTEBOOK_ONLY


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        _print(_answer(words))
    except InputError as error:
        print(f"ppci: error: {one_line(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ppci: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("PPCI_TRACEBACK"):
            raise
        print(f"ppci: error: {one_line(error)} (PPCI_TRACEBACK=1 shows where)", file=sys.stderr)
        return 1
    return 0


def _answer(words: list[str]) -> str:
    if not words or wants_help(words):
        return help_text(SHELL, words).rstrip()
    if words == ["--version"]:
        return f"ppci {__version__}"
    command = parse(words)
    if words[0].lower() in NOTEBOOK_ONLY or "into" in command.flags:
        raise InputError(
            "The form, label and --into need a notebook. Use %ppci in JupyterLab.",
            code="needs-a-notebook",
        )
    # Whatever a learner prints must not end up in the JSON.
    with collected_warnings() as caught, redirect_stdout(sys.stderr):
        answer = execute(command, ScriptScope())
    # The text report lists its own warnings. Nobody reads JSON, so there they go to stderr too.
    has_report = "json" not in command.flags and not is_frame(answer.result)
    reported = getattr(answer.result, "warnings", ()) if has_report else ()
    unreported = [
        " ".join(str(warning.message).split())
        for warning in caught
        if not (warning.category is PPCIWarning and str(warning.message) in reported)
    ]
    for message in dict.fromkeys(unreported):
        print(f"ppci: warning: {message}", file=sys.stderr)
    return answer.json() if "json" in command.flags else answer.text()


def _print(text: str) -> None:
    """Print in whatever encoding the terminal has, which may lack Greek letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


if __name__ == "__main__":
    sys.exit(main())
