"""The `%ppci` and `%%ppci` magic, and its completions."""

import re
import warnings
from collections import ChainMap
from typing import Any

from IPython.core import completer
from IPython.core.error import UsageError
from IPython.core.magic import (
    Magics,
    line_cell_magic,
    magics_class,
    needs_local_scope,
    no_var_expand,
)
from IPython.display import display

from ppci_nb.errors import InputError
from ppci_nb.ui.grammar.binding import bind
from ppci_nb.ui.grammar.completion import complete
from ppci_nb.ui.grammar.execution import collected_warnings, execute, one_line
from ppci_nb.ui.grammar.help import MAGIC, help_text
from ppci_nb.ui.grammar.parser import Command, parse, wants_help
from ppci_nb.ui.grammar.scope import Scope, is_frame, is_table
from ppci_nb.ui.grammar.words import split
from ppci_nb.ui.notebook.shell import (
    Defaults,
    check_variable_name,
    configured_defaults,
    has_widgets,
)

_MATCHER = "ppci_nb"
_CELL = re.compile(r"\A\s*%%ppci[ \t\n](.*)", re.DOTALL)
_LINE = re.compile(r"^[ \t]*(?:[\w.]+[ \t]*=[ \t]*)?%ppci[ \t]((?:.*\\\n)*.*)\Z", re.MULTILINE)


@magics_class
class PPCIMagics(Magics, Defaults):
    """The magic. Its traits are the defaults that `%config PPCIMagics.folds = 10` changes."""

    shell: Any

    @no_var_expand
    @needs_local_scope
    @line_cell_magic
    def ppci(self, line: str, cell: str = "", local_ns: dict[str, Any] | None = None) -> Any:
        scope = Scope(ChainMap(local_ns or {}, self.shell.user_ns))
        try:
            words = split(f"{line}\n{cell}")
            if wants_help(words) or not (words or has_widgets(self.shell)):
                print(help_text(MAGIC, words), end="")
                return None
            return self._run(parse(words or ["form"]), scope)
        except InputError as error:
            raise UsageError(one_line(error)) from None

    ppci.__doc__ = help_text(MAGIC)

    def _run(self, command: Command, scope: Scope) -> Any:
        if command.subcommand.name == "form":
            from ppci_nb.ui.notebook.panel import open_form

            return open_form(self.shell, command.subject, scope)
        name = command.word("into")
        if name is not None:
            check_variable_name(name)
            _refuse_to_replace_a_table(command, name, self.shell.user_ns.get(name))

        def keep(result: Any) -> None:
            if name is not None:
                self.shell.user_ns[str(name)] = result

        with collected_warnings() as caught:
            answer = execute(command, scope, configured_defaults(self.shell), keep)
        # Given again as the magic's own, in place of a line of this package's source.
        for warning in caught:
            warnings.warn_explicit(warning.message, warning.category, MAGIC, 1)
        if "json" in command.flags:
            print(answer.json())
            return None
        display(*answer.follow_ups.values())
        if answer.remark:
            print(answer.remark)
        if command.subcommand.name == "plan" and has_widgets(self.shell):
            _show_sliders(bind(command, scope))
        return answer.result


def _refuse_to_replace_a_table(command: Command, name: str, held: Any) -> None:
    """Only `collect` may, whose answer is a table too."""
    is_a_table = is_frame(held) or (name in command.subjects and is_table(held))
    if is_a_table and command.subcommand.name != "collect":
        raise InputError(
            f"--into {name} would replace your table {name} with the result. Give another name, "
            f"such as --into {name}_fit.",
            code="conflicting-options",
            option="into",
        )


def _show_sliders(plan: Any) -> None:
    from ppci_nb.ui.notebook.followups import Sliders
    from ppci_nb.ui.notebook.frame import Frame

    sliders = Sliders(plan.function.__self__, plan.arguments()[1])
    Frame("Sliders for planning", [sliders.box]).display()


def register(shell: Any) -> None:
    shell.register_magics(PPCIMagics)
    if hasattr(completer, "context_matcher"):
        matchers = shell.Completer.custom_matchers

        @completer.context_matcher(identifier=_MATCHER, priority=10)
        def matcher(context: Any) -> Any:
            return match(shell, context)

    else:  # before IPython 8.6
        matchers = shell.Completer.magic_arg_matchers

        def matcher(context: Any) -> Any:
            return match_line(shell)

        matcher.matcher_identifier = _MATCHER  # type: ignore[attr-defined]
    matchers[:] = [m for m in matchers if getattr(m, "matcher_identifier", "") != _MATCHER]
    matchers.append(matcher)


def match(shell: Any, context: Any) -> dict[str, Any]:
    """IPython's completions at the cursor, where that is inside the magic."""
    earlier = context.full_text.split("\n")[: context.cursor_line]
    offer = _offer(shell, "\n".join([*earlier, context.text_until_cursor]))
    if offer is None:
        return {"completions": []}
    return {
        "completions": [completer.SimpleCompletion(word, type=offer.kind) for word in offer.words],
        "matched_fragment": offer.fragment,
        "suppress": True,
        "ordered": True,
    }


def match_line(shell: Any) -> list[str]:
    """For older IPython, which shows only the cursor's line, and decides which part is replaced."""
    line = shell.Completer.text_until_cursor
    if (offer := _offer(shell, line)) is None:
        return []
    kept = len(line) - len(shell.Completer.splitter.split_line(line))
    start = line.removesuffix(offer.fragment)
    lines = (start + word for word in offer.words)
    return [whole[kept:] for whole in lines if whole[:kept] == line[:kept]]


def _offer(shell: Any, text: str) -> Any:
    found = _CELL.search(text) or _LINE.search(text)
    return None if found is None else complete(found[1], Scope(shell.user_ns))
