"""The labeling widget in real JupyterLab, through a killed kernel and a second tab."""

import os
import re
import signal

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import ppci_nb as ppci
from tests.ui.browsing import Tab, jupyterlab

MARKUP = "<img src=x onerror=window.injected=1> <b>$x_{$</b>"
FILLER = (
    "I ordered the blue kettle on the third, and it came on the ninth with a dent in the lid. "
    "Could you tell me whether I should send it back, or whether a new lid can be posted?\n\n"
    "The order number is on the slip that was in the box."
)
SETUP = 'import os, pandas as pd\nposts = pd.read_parquet("posts.parquet")'
LABEL = "labeler = %ppci label mean posts --outcome polite --predictions model_says {}\nlabeler"


@pytest.fixture(scope="module")
def posts(jupyter_home):
    rng = np.random.default_rng(0)
    polite = rng.integers(2, size=400)
    text = [f"Message {number}. {MARKUP} {FILLER}" for number in range(400)]
    says = np.where(rng.random(400) < 0.2, 1 - polite, polite) * 0.7531
    posts = pd.DataFrame({"text": text, "model_says": says, "polite": polite})
    posts.drop(columns="polite").to_parquet(jupyter_home[0] / "posts.parquet")
    return posts


@pytest.fixture(scope="module")
def open_tab(jupyter_home, posts):
    with jupyterlab(jupyter_home) as (browser, address):

        def open_tab(name, flags):
            page = browser.new_page(viewport={"width": 1200, "height": 1000})
            own = address.replace("/lab?", f"/lab/workspaces/{name}?")
            cells = [SETUP, LABEL.format(flags)]
            return Desk(page, jupyter_home[0]).open(own, f"{name}.ipynb", cells).start()

        yield open_tab


class Desk(Tab):
    def start(self):
        self.widget = self.page.locator(".ppci-labeler")
        self.wait_for_kernel()
        self.command("notebook:run-all-cells")
        expect(self.widget.get_by_role("alert", include_hidden=True)).to_have_text("")
        self.page.locator(".jp-Cell").filter(has=self.widget).focus()
        self.tab_to(self.widget.locator(".ppci-row"))
        return self

    def row(self):
        return int(re.match(r"Message (\d+)", self.widget.locator(".ppci-value").inner_text())[1])

    def press(self, key):
        self.page.keyboard.press(key)
        expect(self.widget).to_have_attribute("aria-busy", "false")

    def label(self, posts, count):
        rows = []
        for _ in range(count):
            rows.append(self.row())
            self.press("y" if posts.polite[rows[-1]] else "n")
        return rows


def test_label_kill_the_kernel_resume_and_estimate(open_tab, posts):
    desk = open_tab("killed", "--batch 20 --path killed.db")
    expect(desk.widget.locator(".ppci-value")).to_contain_text(MARKUP)
    expect(desk.widget).not_to_contain_text(re.compile("model_says|0.7531"))
    assert desk.page.evaluate("window.injected") is None
    assert desk.widget.locator("img, mjx-container").count() == 0

    first = desk.row()
    desk.press("n" if posts.polite[first] else "y")
    desk.press("u")
    assert desk.row() == first
    desk.press("s")
    rows = desk.label(posts, 7)
    expect(desk.widget).to_contain_text("Batch 1: 8 of 20")
    desk.photograph(desk.widget, "labeling")
    expect(desk.widget.locator(":focus")).to_have_accessible_description(re.compile("blue kettle"))
    desk.assert_accessible(".ppci-labeler")

    waiting = desk.row()
    os.kill(desk.ask("os.getpid()"), signal.SIGKILL)
    desk.page.locator(".jp-Dialog-button").first.click()
    desk.widget.get_by_role("button", name="Yes").click()
    expect(desk.widget.get_by_role("alert")).to_contain_text("not saved yet")
    desk.start()
    expect(desk.widget).to_contain_text("7 labeled, 1 skipped")
    assert desk.row() == waiting

    rows += desk.label(posts, 12)
    expect(desk.widget).to_contain_text("Of the 20 chosen rows, 1 has no label")
    desk.press("r")
    assert desk.row() == first
    rows += desk.label(posts, 1)
    desk.page.wait_for_timeout(1000)  # An Enter that comes at once was meant for the last row.
    desk.press("Enter")
    rows += desk.label(posts, 20)
    expect(desk.widget).to_contain_text("report the interval for any time")
    desk.photograph(desk.widget, "labeling-estimate")
    expect(desk.widget.locator(":focus")).to_have_accessible_description(re.compile("Mean = "))
    desk.assert_accessible(".ppci-labeler")

    table = ppci.collect(posts.drop(columns="polite"), desk.folder / "killed.db")
    assert table.polite.dropna().to_dict() == posts.polite[rows].to_dict() and len({*rows}) == 40
    question = {"outcome": "polite", "estimand": ppci.Mean(), "predictions": "model_says"}
    fit = ppci.estimate(table.drop(columns="text"), labeling="label_chance", **question)
    assert desk.ask("float(labeler.result.estimate)") == pytest.approx(fit.estimate)
    shown = re.search(r"Mean = ([\d.]+)", desk.widget.inner_text())[1]
    assert float(shown) == pytest.approx(fit.estimate, abs=1e-3)
    assert desk.ask("len(In)") == 3  # No key reached the notebook, where Y and S are commands.


def test_two_tabs_and_typed_numbers(open_tab, posts):
    flags = "--batch 10 --path shared.db --answers number"
    one, other = open_tab("one", flags), open_tab("other", flags)
    row = one.row()
    assert other.row() == row
    one.page.keyboard.type("2,5")
    one.press("Enter")
    expect(one.widget.get_by_role("alert")).to_contain_text("'2,5' is not a number")
    assert one.faults(".ppci-labeler") == []
    one.widget.get_by_role("textbox").fill("2.5")
    one.press("Enter")
    other.page.keyboard.type("7")
    other.press("Enter")
    expect(other.widget.get_by_role("alert")).to_contain_text("answered in another tab first")
    expect(other.widget.get_by_role("button", name="Undo")).to_be_disabled()
    assert other.row() == one.row() != row
    table = ppci.collect(posts.drop(columns="polite"), one.folder / "shared.db")
    assert table.polite.dropna().to_dict() == {row: 2.5}


def stored(desk, posts, name):
    return ppci.collect(posts.drop(columns="polite"), desk.folder / name).polite.dropna().to_dict()


def test_a_double_click_labels_one_row_and_a_label_is_corrected(open_tab, posts):
    desk = open_tab("clicks", "--batch 10 --path clicks.db --who ann")
    first = desk.row()
    desk.widget.get_by_role("button", name="Yes").dblclick(delay=150)
    expect(desk.widget).to_contain_text("1 labeled")
    desk.widget.get_by_role("button", name="No", exact=True).focus()
    desk.press("Shift+Enter")
    second = desk.row()
    desk.press("y")
    assert stored(desk, posts, "clicks.db") == {first: 1, second: 1}

    desk.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
    desk.start().press("/")
    expect(desk.widget).to_contain_text("1 to 2 of 2")
    desk.photograph(desk.widget, "labeling-earlier")
    desk.assert_accessible(".ppci-labeler")
    desk.widget.get_by_role("textbox").press_sequentially(f"message {first}.")
    expect(desk.widget).to_contain_text("1 to 1 of 1")
    desk.widget.get_by_role("button", name=f"Message {first}.").click()
    expect(desk.widget).to_contain_text("Its label is Yes")
    desk.photograph(desk.widget, "labeling-change")
    desk.widget.locator(".ppci-row").click()
    desk.press("n")
    expect(desk.widget.get_by_role("alert")).to_have_text("Changed.")
    desk.press("Escape")
    assert desk.row() not in (first, second)
    assert stored(desk, posts, "clicks.db") == {first: 0, second: 1}
    history = ppci.label_history(posts.drop(columns="polite"), desk.folder / "clicks.db").table
    assert history.query("row == @first")[["label", "state", "who"]].to_numpy().tolist() == [
        [1, "replaced", "ann"],
        [0, "stands", "ann"],
    ]


def test_the_box_takes_what_is_typed_and_nothing_else(open_tab, posts):
    desk = open_tab("typing", "--batch 10 --path typing.db --answers number")
    desk.page.keyboard.type("12\n345\n67\n")
    expect(desk.widget).to_contain_text("3 labeled")
    desk.page.keyboard.type("12 euros")
    desk.press("Shift+Enter")
    expect(desk.widget.get_by_role("textbox")).to_have_value("12 euros")
    desk.press("Enter")
    expect(desk.widget.get_by_role("alert")).to_contain_text("'12 euros' is not a number")
    expect(desk.widget.get_by_role("textbox")).to_have_value("12 euros")
    expect(desk.widget).to_contain_text("3 labeled, saved")
    assert sorted(stored(desk, posts, "typing.db").values()) == [12, 67, 345]
    desk.press("Alt+s")
    expect(desk.widget).to_contain_text("3 labeled, 1 skipped")
    expect(desk.widget.get_by_role("textbox")).to_have_value("")
    assert desk.ask("len(In)") == 3


def test_on_a_scale_to_ten_each_number_records_itself(open_tab, posts):
    desk = open_tab("scale", "--batch 10 --path scale.db --answers 0 1 2 3 4 5 6 7 8 9 10")
    meant = {}
    for keys in ("7", "10", "1\n", "0"):
        meant[desk.row()] = int(keys)
        desk.page.keyboard.type(keys)
        expect(desk.widget).to_contain_text(f"{len(meant)} labeled")
        expect(desk.widget).to_have_attribute("aria-busy", "false")
    desk.photograph(desk.widget, "labeling-scale")
    assert stored(desk, posts, "scale.db") == meant
