"""An absurd number or list is refused at once, in a short message."""

import re
from pathlib import Path

import pytest

import ppci_nb as ppci
from ppci_nb import ranges
from tests.system.arguments import AMOUNTS, COUNTS, LISTS, fit

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows.csv").write_text("x,y\n1,2\n")


def assert_refused(call, value):
    with pytest.raises(ppci.InputError) as refusal:
        call(value)
    assert len(str(refusal.value)) < 700


@pytest.mark.parametrize("name", COUNTS)
def test_a_count(name):
    assert_refused(COUNTS[name], 10**400)
    if not name.endswith("seed"):
        assert_refused(COUNTS[name], 10**9)


@pytest.mark.parametrize("name", AMOUNTS)
def test_a_number_that_no_float_holds(name):
    assert_refused(AMOUNTS[name], 10**400)


@pytest.mark.parametrize("name", LISTS)
def test_a_list(name):
    assert_refused(LISTS[name], 100_001)


@pytest.mark.parametrize("estimand", [ppci.AME("dose", 1e-30), ppci.Shift("dose", 1e-30)])
def test_a_step_that_rounding_would_swallow(estimand):
    assert_refused(fit, estimand)


def test_the_manual_states_the_limits():
    page = (Path(__file__).parents[2] / "docs" / "input.md").read_text("utf-8")
    stated = re.findall(r"[\d,]+\d", page.partition("| Of | At most |")[2])
    assert {f"{most:,}" for most in ranges.MOST.values()} <= set(stated)
