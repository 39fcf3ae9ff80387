"""The form in real JupyterLab and Notebook 7, in Chromium. One server serves all these tests."""

import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect

import ppci_nb as ppci
from tests.ui.browsing import PATIENCE, Tab, jupyterlab
from tests.ui.filling import QUESTIONS

MARKUP, MATH = "<img src=x onerror=window.injected=1>", "$x_{$"
SETUP = """\
import time, pandas as pd, sklearn.linear_model
trial, survey = pd.read_parquet("trial.parquet"), pd.read_parquet("survey.parquet")
coded = trial.assign(educ=trial.educ[::2], educ_guess=trial.educ + survey.educ / 2)
both = trial.assign(earnings=trial.earnings[::2], earnings_hat=trial.earnings + survey.educ)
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
        own_label = self.page.locator("label, .ppci-label").get_by_text(label, exact=True)
        return self.form.locator(".ppci-field").filter(has=own_label)

    def choose(self, label, choice):
        picker = self.field(label).locator("select")
        option = picker.locator("option").get_by_text(choice, exact=True)
        option.wait_for(state="attached")
        picker.select_option(option.get_attribute("value"))

    def type(self, label, text):
        box = self.field(label).locator("input:visible")
        box.fill(text)
        box.press("Enter")

    def fold(self, title):
        self.click(title)

    def click(self, name):
        self.button(name).click()

    def button(self, name):
        return self.form.get_by_role("button", name=name, exact=True)

    def tick(self, name):
        return self.field("Covariates to adjust for").get_by_role("checkbox", name=name, exact=True)

    def run_all(self):
        """And wait until the form of this run has replaced any other."""
        self.wait_for_kernel()
        self.form.evaluate_all("forms => forms.forEach(own => own.dataset.old = '')")
        self.command("notebook:run-all-cells")
        self.page.locator(".ppci-form[role=group]:not([data-old])").wait_for(timeout=PATIENCE)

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
def server(jupyter_home):
    with jupyterlab(jupyter_home) as started:
        yield started


@pytest.fixture(scope="module")
def notebook(server, jupyter_home):
    browser, address = server
    page = browser.new_page(viewport={"width": 1300, "height": 2600})
    return Lab(page, jupyter_home[0]).open(address, "form.ipynb", [SETUP, "%ppci"])


@pytest.fixture
def lab(notebook, jupyter_home):
    """The notebook with a new, empty form."""
    notebook.wait_for_kernel()
    notebook.ask("int(globals().pop('fit', None) is None)")
    kept = Path(jupyter_home[1]["IPYTHONDIR"], "profile_default", "ppci-forms")
    shutil.rmtree(kept, ignore_errors=True)
    notebook.run_all()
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
    lab.fold("Planning a study")
    lab.form.get_by_role("slider").first.press("ArrowRight")
    lab.click("Show below")
    expect(lab.outputs.filter(has_text="%ppci plan fit --n-labeled 400")).to_have_count(1)


def test_an_example_is_ready_to_run(lab):
    lab.form.get_by_label("Try an example").select_option(label="star")
    lab.expect_status("Ready")
    lab.expect_line("%ppci ate example_star.data")
    lab.ask("int(globals().update(pupils=example_star.data) is None)")
    lab.click("Back to the default")
    lab.form.get_by_label("Try an example").select_option(label="(choose…)")
    lab.choose("Table with outcomes", "pupils")
    lab.form.get_by_label("Prediction 1", exact=True).select_option(label="(none)")
    lab.expect_status("say whether early_score")
    lab.page.evaluate("document.activeElement.blur()")
    lab.photograph(lab.form, "form")


def test_a_job_leads_to_a_result(lab):
    job = lab.form.get_by_role("button", name="Carry a trial to a population")
    lab.tab_to(job)
    lab.page.keyboard.press("Space")
    expect(job).to_have_attribute("aria-pressed", "true")
    expect(lab.form.get_by_label("Estimate for", exact=True)).to_have_value("The unlabeled rows")
    lab.form.get_by_role("button", name="Try it on an example").click()
    lab.expect_line("%ppci ate example_trial_and_registry.data")
    lab.expect_status("Ready")
    lab.assert_accessible(".ppci-form")
    lab.page.evaluate("document.activeElement.blur()")
    lab.photograph(lab.form, "form-job")
    lab.run()
    assert lab.ask("fit.n_unlabeled") >= 5000


def test_a_regression_with_a_formula_and_a_predicted_term(lab):
    lab.choose("Table with outcomes", "coded")
    lab.choose("Question", QUESTIONS["coefficients"])
    lab.choose("Outcome", "earnings")
    lab.expect_status("Terms")  # Until then, the lists are those from before the outcome.
    lab.form.get_by_label("Prediction 1", exact=True).select_option(label="educ_guess")
    lab.form.get_by_label("What prediction 1 predicts").select_option(label="educ")
    lab.type("Terms", "educ + age * trained")
    lab.expect_line('--terms "educ + age * trained" --predictions educ=educ_guess')
    lab.expect_status("Ready")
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
    expect(lab.button("Run")).to_be_enabled()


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
    lab.tick("educ").click()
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
    expect(reopened.get_by_text("its kernel has stopped")).to_be_visible()
    assert lab.page.evaluate(f"!{current}.sessionContext.session?.kernel")
    lab.page.evaluate(f"{current}.dispose()")
    lab.command("docmanager:open", path="form.ipynb")


def test_the_keyboard_alone_fills_it_in_and_axe_finds_no_fault(lab):
    press = lab.page.keyboard.press

    def pick(label, letters):
        picker = lab.form.get_by_role("combobox", name=label, exact=True)
        expect(picker).to_contain_text(letters)
        lab.tab_to(picker)
        lab.page.keyboard.type(letters)

    def push(control, key="Enter"):
        lab.tab_to(control)
        press(key)

    cells = lab.page.locator(".jp-Cell")
    count = cells.count()
    cells.nth(1).focus()
    pick("Table with outcomes", "both")  # To the notebook, B would mean a new cell.
    pick("Outcome", "earnings")
    pick("Treatment", "trained")
    lab.expect_status("say whether earnings_hat")
    use = lab.button("Use as a prediction")
    expect(use).to_have_accessible_description(re.compile("Is earnings_hat a prediction"))
    lab.assert_accessible(".ppci-form")
    push(use)
    expect(use).to_have_count(0)
    expect(lab.form.locator(":focus")).to_have_count(1)
    expect(lab.tick("educ")).to_be_checked()
    push(lab.tick("educ"), "Space")
    expect(lab.tick("educ")).not_to_be_checked()
    push(lab.button("Advanced options"))
    expect(lab.button("Advanced options")).to_have_attribute("aria-expanded", "true")
    pick("Outcome model", "linear")
    lab.expect_line("--covariates age --predictions earnings_hat --regression linear")
    push(lab.button("Run"))
    lab.expect_status("Done")
    expect(lab.button("Run")).to_be_focused()
    lab.assert_accessible(".ppci-report")
    for title in ("Hidden confounding", "Planning a study", "Whom to treat"):
        push(lab.button(title))
    slider = lab.form.get_by_role("slider", name="Labeled rows", exact=True)
    push(slider, "ArrowRight")
    expect(slider).to_have_attribute("aria-valuetext", "200")
    lab.type("Confidence level", "95")
    level = lab.form.get_by_role("textbox", name="Confidence level")
    expect(level).to_have_accessible_description(re.compile("not 95"))
    expect(level).to_have_attribute("aria-invalid", "true")
    assert cells.count() == count
    lab.assert_accessible(".ppci-form")


def restart_and_resume(tab):
    line = tab.form.locator("pre").first.inner_text()
    notice = tab.form.get_by_text("This form stopped").first
    expect(notice).to_be_hidden()
    expect(tab.page.get_by_text("its kernel has stopped")).to_be_hidden()
    tab.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
    expect(notice).to_be_visible()
    expect(notice).to_contain_text("Run the cells above, and then this one. Your choices will")
    tab.run_all()
    tab.expect_line(line)
    expect(notice).to_be_hidden()
    expect(tab.form).to_contain_text("Your earlier choices are back.")


def test_the_choices_outlast_a_restart(lab):
    lab.fill_in()
    lab.tick("age").click()
    lab.expect_line("--covariates educ")
    restart_and_resume(lab)
    lab.click("Start over")
    lab.expect_status("Table with outcomes")


def test_in_notebook_7_it_has_no_scroll_box_and_says_when_it_is_dead(server, jupyter_home):
    browser, address = server
    tab = Lab(browser.new_page(viewport={"width": 1200, "height": 900}), jupyter_home[0])
    tab.open(address.replace("/lab?", "/notebooks/seven.ipynb?"), "seven.ipynb", [SETUP, "%ppci"])
    tab.run_all()
    tab.fill_in()
    tab.run()
    area = tab.page.locator(".jp-mod-outputsScrolled .jp-Cell-outputArea").filter(has=tab.form)
    assert area.evaluate("own => own.scrollHeight - own.clientHeight") <= 1
    restart_and_resume(tab)
    # Nothing tells the widgets of a shutdown.
    tab.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.shutdown()")
    tab.click("Run")
    expect(tab.form.get_by_text("The kernel does not answer").last).to_be_visible()
    tab.page.close()


def test_an_upload_past_the_limit_says_so(lab, tmp_path):
    (path := tmp_path / "large.csv").write_text("x\n" + "1\n" * 6_000_000)
    field = lab.field("Table with outcomes")
    with lab.page.expect_file_chooser() as chooser:
        field.get_by_role("button", name="Upload").click()
    chooser.value.set_files(path)
    expect(field.get_by_role("alert")).to_contain_text("large.csv has 12.0 MB")
    lab.fill_in()
    expect(field.get_by_role("alert")).to_have_count(0)
    lab.run()
    lab.click("Show the table and methods for a paper")
    paper = lab.outputs.filter(has_text="from fit.to_latex()")
    expect(paper).to_contain_text("\\begin{table}")
    lab.photograph(paper, "form-paper")


def test_after_a_reload_the_screen_and_the_file_have_the_last_run(lab):
    lab.fill_in()
    lab.run()
    first = lab.page.locator(".ppci-report").text_content()
    lab.command("docmanager:save")
    lab.page.reload()
    lab.choose("Outcome", "educ")
    lab.expect_line("--outcome educ")
    lab.run()
    expect(lab.page.get_by_text("Run 2: ate trial --outcome educ")).to_be_visible()
    expect(lab.page.get_by_text("Run 1: ate")).to_have_count(0)
    assert lab.page.locator(".ppci-report").last.text_content() != first
    expect(lab.outputs.get_by_alt_text("The results compared")).to_be_visible()
    lab.photograph(lab.page.locator(".jp-Cell").last, "form-reloaded")
    lab.command("docmanager:save")
    saved = (lab.folder / "form.ipynb").read_text()
    assert "Run 2: " in saved and "Run 1: " not in saved
