"""The flags are those of the Python calls."""

import inspect

import pytest

import ppci_nb as ppci
from ppci_nb.ui.grammar.vocabulary import FILE_OPTIONS, subcommands


@pytest.mark.parametrize("method", ["sensitivity", "plan"])
def test_each_argument_of_a_follow_up_is_a_flag_with_its_default(method):
    parameters = list(inspect.signature(getattr(ppci.Result, method)).parameters.values())[1:]
    flags = {option.name: option.default for option in subcommands()[method].flags}
    assert flags == {parameter.name: parameter.default for parameter in parameters}


def test_each_setting_of_a_file_is_a_flag():
    parameters = list(inspect.signature(ppci.File).parameters)
    assert {option.name for option in FILE_OPTIONS} == set(parameters[1:])


def test_no_flag_of_a_subcommand_hides_another():
    for subcommand in subcommands().values():
        assert all(subcommand.options[option.name] is option for option in subcommand.flags)
