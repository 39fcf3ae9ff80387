"""Draw the README's picture and the report's: `python docs/images/first_example.py`."""

import io
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import ppci_nb as ppci

HERE = Path(__file__).parent

study = ppci.datasets.star()
question = {"outcome": "score", "estimand": ppci.ATE("small_class"), "covariates": study.covariates}
fit = ppci.estimate(study.data, predictions="early_score", **question)
fits = {
    "600 labels alone": ppci.estimate(study.data.dropna(subset="score"), **question),
    "600 labels and predictions": fit,
    "All 3,999 labels": ppci.estimate(ppci.datasets.star(None).data, **question),
}
picture = ppci.compare(fits).plot()._repr_html_()

with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 820, "height": 600}, device_scale_factor=1.5)
    page.set_content(fit.to_html())
    shot = Image.open(io.BytesIO(page.locator("body").screenshot()))
    shot.convert("RGB").quantize(96).save(HERE / "report-light.png", optimize=True)
    # The dark theme is the report's own filter.
    for theme, shade in {"light": "none", "dark": "invert(.933) hue-rotate(180deg)"}.items():
        page.set_content(f"<style>img {{ filter: {shade} }}</style>{picture}")
        page.locator("img").screenshot(path=HERE / f"star-{theme}.png")
