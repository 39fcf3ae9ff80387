"""The form in real JupyterLab, in Chromium. One server, page and kernel serve all these tests."""

import shutil

import pytest
from playwright.sync_api import expect

import ppci_nb as ppci
from tests.notebook.browsing import PATIENCE, Tab, jupyterlab

MARKUP, MATH = "<img src=x onerror=window.injected=1>", "$x_{$"
SETUP = """\
import time, pandas as pd, sklearn.linear_model
trial, survey = pd.read_parquet("trial.parquet"), pd.read_parquet("survey.parquet")
coded = trial.assign(educ=trial.educ[::2], educ_guess=trial.educ + survey.educ / 2)
class Slow(sklearn.linear_model.LinearRegression):
    def fit(self, X, y):
        time.sleep(0.3)
        return super().fit(X, y)
slow = Slow()"""


class Lab(Tab):
    def __init__(self, page, folder):
        super().__init__(page, folder)
        self.form = page.locator(".ppci-form")

    def field(self, label):
        own_label = self.page.locator("label").get_by_text(label, exact=True)
        return self.form.locator(".ppci-field").filter(has=own_label)

    def choose(self, label, choice):
        picker = self.field(label).locator("select")
        option = picker.locator("option").get_by_text(choice, exact=True)
        option.wait_for(state="attached")
        picker.select_option(option.get_attribute("value"))

    def type(self, label, text):
        box = self.field(label).locator("input")
        box.fill(text)
        box.press("Enter")

    def fold(self, title):
        self.form.get_by_text(title, exact=True).click()

    def click(self, name):
        self.form.get_by_role("button", name=name).click()

    def expect_status(self, text):
        expect(self.form.get_by_role("status")).to_contain_text(text, timeout=PATIENCE)

    def expect_line(self, text):
        expect(self.form.locator("pre").first).to_contain_text(text)

    def fill_in(self, table="trial", outcome="earnings", model="linear", repeats="1"):
        self.choose("Table with outcomes", table)
        self.choose("Outcome", outcome)
        self.choose("Treatment", "trained")
        self.fold("Advanced options")
        self.choose("Outcome model", model)
        self.choose("Weights model", "linear")
        self.type("Repeats", repeats)
        self.expect_line("--riesz linear" + f" --repeats {repeats}" * (repeats != "1"))

    def run(self):
        self.expect_status("Ready")
        self.click("Run")
        self.expect_status("Done")


@pytest.fixture(scope="module")
def notebook(jupyter_home):
    with jupyterlab(jupyter_home) as (browser, address):
        page = browser.new_page(viewport={"width": 1300, "height": 2600})
        yield Lab(page, jupyter_home[0]).open(address, "form.ipynb", [SETUP, "%ppci"])


@pytest.fixture
def lab(notebook):
    """The notebook with a new, empty form."""
    notebook.wait_for_kernel()
    notebook.ask("int(globals().pop('fit', None) is None)")
    notebook.command("notebook:run-all-cells")
    notebook.expect_status("Table with outcomes")
    return notebook


def expected(data, unlabeled=None):
    question = {"outcome": "earnings", "estimand": ppci.ATE("trained")}
    result = ppci.estimate(data, unlabeled, regression="linear", riesz="linear", **question)
    return pytest.approx([result.estimate, result.se])


def test_fill_in_run_and_compare(lab, trial, survey):
    expect(lab.field("Folds")).to_be_hidden()
    lab.fill_in()
    lab.run()
    assert lab.ask("[float(fit.estimate), float(fit.se)]") == expected(trial)
    lab.choose("Table without outcomes", "survey")
    lab.run()
    assert lab.ask("[float(fit.estimate), float(fit.se)]") == expected(trial, survey)
    lab.expect_line(
        "fit = %ppci ate trial --outcome earnings --treatment trained --unlabeled survey"
    )
    expect(lab.outputs.get_by_alt_text("2. unlabeled survey")).to_be_visible()
    lab.fold("Advanced options")
    lab.fold("Planning a study")
    lab.form.get_by_role("slider").first.press("ArrowRight")
    lab.click("Show below")
    expect(lab.outputs.filter(has_text="%ppci plan fit --n-labeled 400")).to_have_count(1)


def test_an_example_is_ready_to_run(lab):
    lab.form.get_by_label("Try an example").select_option(label="pension")
    lab.expect_status("Ready")
    lab.expect_line("%ppci ate example_pension.data")
    lab.photograph(lab.form, "form")


def test_a_regression_with_a_formula_and_a_predicted_term(lab):
    lab.choose("Table with outcomes", "coded")
    lab.choose("Estimand", "Regression coefficients (coefficients)")
    lab.choose("Outcome", "earnings")
    lab.form.get_by_label("Prediction", exact=True).select_option(label="educ_guess")
    lab.form.get_by_label("What it predicts").first.select_option(label="educ")
    lab.type("Terms", "educ + age * trained")
    lab.expect_line('--terms "educ + age * trained" --predictions educ=educ_guess')
    lab.photograph(lab.form, "form-coefficients")
    lab.run()
    assert lab.ask("len(fit.table)") == 5
    expect(lab.form.get_by_text("Hidden confounding", exact=True)).to_be_hidden()


def test_bad_input_shows_beside_its_field(lab):
    lab.click("Run")
    expect(lab.field("Table with outcomes").get_by_role("alert")).to_contain_text("needed")
    lab.fill_in()
    lab.type("Confidence level", "95")
    problem = lab.field("Confidence level").get_by_role("alert")
    expect(problem).to_contain_text("such as 0.95")
    lab.type("Confidence level", "0.9")
    expect(problem).to_have_count(0)
    lab.expect_status("Ready")


def test_the_kernel_stays_free_during_a_fit_and_cancel_stops_it(lab):
    lab.fill_in(model="variable slow", repeats="500")
    lab.click("Run")
    lab.expect_status(" of ")
    expect(lab.form.locator(".progress")).to_be_visible()
    assert lab.ask("6 * 7") == 42
    lab.click("Cancel")
    lab.expect_status("Cancelled")
    assert lab.ask("int('fit' in globals())") == 0
    expect(lab.form.get_by_role("button", name="Run")).to_be_enabled()


def test_upload_with_names_that_must_stay_text(lab, trial, tmp_path):
    path = tmp_path / "hostile.csv"
    trial.rename(columns={"earnings": MARKUP, "age": MATH}).to_csv(path, index=False)
    with lab.page.expect_file_chooser() as chooser:
        lab.field("Table with outcomes").get_by_role("button", name="Upload").click()
    chooser.value.set_files(path)
    expect(lab.field("Table with outcomes")).to_contain_text("300 rows")
    lab.fill_in("uploads/hostile.csv", MARKUP)
    lab.run()
    assert lab.ask("[float(fit.estimate), float(fit.se)]") == expected(trial)
    lab.choose("Covariates", MATH)
    lab.run()
    lab.expect_line(f'--outcome "{MARKUP}" --treatment trained --covariates "{MATH}"')
    expect(lab.page.locator(".ppci-report").last).to_contain_text(MARKUP)
    expect(lab.outputs.get_by_alt_text(f"covariates {MATH}")).to_be_visible()
    expect(lab.page.locator(".jp-Notebook").locator("img[src=x], mjx-container")).to_have_count(0)
    assert lab.page.evaluate("window.injected") is None


def test_the_result_survives_saving_and_reopening_with_no_kernel(lab):
    lab.fill_in()
    lab.run()
    shown = lab.page.locator(".ppci-report").text_content()
    lab.command("docmanager:save")
    shutil.copy(lab.folder / "form.ipynb", lab.folder / "reopened.ipynb")
    no_kernel = {"shouldStart": False, "canStart": False}
    lab.command("docmanager:open", path="reopened.ipynb", kernelPreference=no_kernel)
    current = "jupyterapp.shell.currentWidget"
    lab.page.wait_for_function(f"{current}.context.path === 'reopened.ipynb'")
    reopened = lab.page.locator("#" + lab.page.evaluate(f"{current}.id"))
    expect(reopened.locator(".ppci-report")).to_be_visible()
    assert reopened.locator(".ppci-report").text_content() == shown
    expect(reopened).to_contain_text("fit = %ppci ate trial")
    assert lab.page.evaluate(f"!{current}.sessionContext.session?.kernel")
    lab.command("docmanager:open", path="form.ipynb")
