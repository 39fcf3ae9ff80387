"""A program written against a release still runs. `write.py` recorded each one's interface."""

import inspect
import json
from functools import cache, reduce
from pathlib import Path

import pytest

import ppci_nb as ppci
from ppci_nb.ui.grammar.parser import parse, split_subcommand
from tests.compatibility import write

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
returned = cache(write.returned_objects)


@pytest.fixture(params=["7e1ec05", "6ef70cf"])
def released(request):
    return json.loads((Path(__file__).parent / request.param / "interface.json").read_text())


def today(name):
    first, *rest = name.split(".")
    is_method = rest and first in returned()
    return reduce(getattr, rest, returned()[first] if is_method else getattr(ppci, first))


def faults(parameters, function):
    now = write.signature(function)
    kinds = {name: text.split()[0] for name, text in parameters.items()}
    positional = [name for name, kind in kinds.items() if kind.startswith("POSITIONAL")]
    if list(now)[: len(positional)] != positional:
        yield f"it no longer starts with {positional}"
    named = [name for name, kind in kinds.items() if not kind.startswith("VAR")]
    required = [name for name in named if parameters[name].endswith(" required")]
    for arguments, keywords in ((positional, set(named) - set(positional)), ([], required)):
        try:
            inspect.signature(function).bind(*arguments, **dict.fromkeys(keywords))
        except TypeError as error:
            yield str(error)
    for name in named:
        before, after = (side.get(name, " absent").split(" ", 1)[1] for side in (parameters, now))
        # A default of None stands for one that is worked out, which a signature cannot show.
        if before not in ("required", after) and after != "optional":
            yield f"the default of {name} was {before}, and is {after}"
    if "VAR_KEYWORD" in kinds.values() and "VAR_KEYWORD required" not in now.values():
        yield "it takes no further keywords"


def test_every_name_takes_the_arguments_that_it_took(released):
    found = [
        f"{name}: {fault}"
        for name, parameters in released["signatures"].items()
        if today(name) is not None and parameters
        for fault in faults(parameters, today(name))
    ]
    assert found == []


def test_what_is_returned_keeps_its_attributes_and_keys(released):
    for kind, names in released["attributes"].items():
        assert [name for name in names if not hasattr(returned()[kind], name)] == [], kind
    for kind, keys in released["keys"].items():
        assert set(keys) <= set(returned()[kind].to_dict()), kind


def test_every_flag_is_still_read(released):
    commands = {}
    for form, names in released["flags"].items():
        for name in names.split(", "):
            commands.setdefault(name, []).append(json.loads(form))
    commands.pop("choose", None)  # It always has an estimand after it.
    for name, flags in commands.items():
        words = {flag: [flag, *["1"] * (2 if most is None else most)] for flag, most, *_ in flags}
        needed = {flag: words[flag] for flag, _, is_required, _ in flags if is_required}
        for flag, _, _, choices in flags:
            if split_subcommand(name.split())[0].why_not(flag[2:].replace("-", "_")):
                continue  # It was read only to be refused by the fit, and is now refused at once.
            given = (needed | {flag: words[flag]}).values()
            command = parse([*name.split(), "table", *(word for part in given for word in part)])
            option = {option.flag: option for option in command.subcommand.options.values()}[flag]
            assert list(command.flags[option.name]) == words[flag][1:], (name, flag)
            assert set(choices) <= set(option.choices or choices), (name, flag)
