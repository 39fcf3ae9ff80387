"""Every error has a code, and the manual lists every code, so that none goes unnoticed."""

import re

from ppci_nb.report import migrations
from tests.codes import SOURCE, uses


def listed(heading):
    page = (SOURCE.parent / "docs" / "messages.md").read_text(encoding="utf-8")
    section = page.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    without_meanings = re.sub(r"`: .*", "`", section)
    return set(re.findall(r"`(.+?)`", without_meanings))


def codes(is_error):
    return {use.code for use in uses() if use.code and use.is_error == is_error}


def test_every_error_and_issued_warning_has_a_code():
    assert {use.file for use in uses() if use.code is None} == set()


def test_codes_are_in_kebab_case():
    form = re.compile(r"[a-z]+(-[a-z]+)*")
    assert [use for use in uses() if use.code is not None and not form.fullmatch(use.code)] == []


def test_the_manual_lists_exactly_the_codes_in_the_source():
    errors, messages = listed("Error codes"), listed("Warning codes") | listed("Note codes")
    assert codes(is_error=True) - errors == set()
    # The reason for a refusal is kept as a message until it is raised.
    assert codes(is_error=False) - messages - errors == set()
    assert errors - codes(is_error=True) - codes(is_error=False) == set()
    assert messages - codes(is_error=False) == set()


def test_an_old_warning_gets_a_code_that_a_new_one_has():
    assert set(migrations._OPENINGS) - codes(is_error=False) == set()
    assert set(migrations._OPENINGS) <= listed("Warning codes")


def test_the_search_finds_what_lacks_a_code(tmp_path):
    lines = [
        "class FlagError(InputError): ...",
        "InputError('text')",
        "FlagError('text', option='by')",
        "warnings.warn(f'{rows} rows', PPCIWarning)",
        "errors.InputError('text', code='one' if rows else 'other')",
        "InputError(str(error), code=error.code)",
        "Message('text', f'bad-{kind}')",
    ]
    (tmp_path / "module.py").write_text("\n".join(lines))
    found = sorted((use.line, use.code or "") for use in uses(tmp_path))
    assert found == [(2, ""), (3, ""), (4, ""), (5, "one"), (5, "other"), (7, "f'bad-{kind}'")]
