"""Run by IPython at start-up: makes %ppci known without importing ppci_nb. Never raises."""


def _announce_ppci():
    from IPython import get_ipython, version_info

    shell = get_ipython()
    shell.magics_manager.register_lazy("ppci", "ppci_nb")

    # Tab works before the magic's first use. Loading the extension replaces this matcher.
    def matcher(context):
        if "%ppci" not in context.full_text:
            return {"completions": []}
        from ppci_nb.ui.notebook.magic import match

        return match(shell, context)

    def line_matcher(line):
        if "%ppci" not in line:
            return []
        from ppci_nb.ui.notebook.magic import match_line

        return match_line(shell)

    matcher.matcher_identifier = line_matcher.matcher_identifier = "ppci_nb"
    if version_info < (8, 6):  # which would call `matcher` with a string, at every Tab
        shell.Completer.magic_arg_matchers.append(line_matcher)
    else:
        matcher.matcher_api_version = 2
        matcher.matcher_priority = 10
        shell.Completer.custom_matchers.append(matcher)


try:
    _announce_ppci()
except Exception:
    pass  # `%load_ext ppci_nb` still works, and says what is wrong.
finally:
    del _announce_ppci
