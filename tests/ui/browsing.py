"""Real JupyterLab and Notebook 7 in Chromium. PPCI_SCREENSHOTS may name a folder for pictures."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import nbformat
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 120_000
ASK_KERNEL = """async expression => {
    const kernel = jupyterapp.shell.currentWidget.sessionContext.session.kernel;
    const reply = await kernel.requestExecute({code: "", user_expressions: {expression}}).done;
    return reply.content.user_expressions.expression.data["text/plain"];
}"""


class Tab:
    def __init__(self, page, folder):
        self.page, self.folder = page, folder
        self.outputs = page.locator(".jp-OutputArea-output")

    def open(self, address, name, cells):
        code = [nbformat.v4.new_code_cell(cell) for cell in cells]
        kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
        nbformat.write(nbformat.v4.new_notebook(cells=code, metadata=kernel), self.folder / name)
        self.page.set_default_timeout(PATIENCE / 2)
        self.page.goto(address)
        self.page.wait_for_function("window.jupyterapp")
        self.page.evaluate("jupyterapp.restored.then(() => null)")
        if "/notebooks/" not in address:  # Notebook 7 has the name in its address.
            self.command("docmanager:open", path=name)
        return self

    def wait_for_kernel(self):
        context = "jupyterapp.shell.currentWidget?.sessionContext"
        self.page.wait_for_function(f"{context}?.session?.kernel?.status === 'idle'")

    def command(self, name, **arguments):
        script = "async ([name, args]) => { await jupyterapp.commands.execute(name, args); }"
        self.page.evaluate(script, [name, arguments])

    def ask(self, expression):
        return json.loads(self.page.evaluate(ASK_KERNEL, expression))

    def in_each_theme(self):
        for theme in ("Dark", "Light"):
            self.command("apputils:change-theme", theme=f"JupyterLab {theme}")
            self.page.locator(f"body[data-jp-theme-name$={theme}]").wait_for(state="attached")
            self.page.locator("#jupyterlab-splash").wait_for(state="detached")
            yield theme.lower()

    def photograph(self, locator, name):
        folder = os.environ.get("PPCI_SCREENSHOTS")
        for theme in self.in_each_theme() if folder else ():
            locator.screenshot(path=Path(folder, f"{name}-{theme}.png"))

    def faults(self, selector):
        """What axe finds there, in the present theme."""
        found = Axe().run(self.page, context=selector).response["violations"]
        return [(rule["id"], node["html"]) for rule in found for node in rule["nodes"]]

    def assert_accessible(self, selector):
        for theme in self.in_each_theme():
            assert self.faults(selector) == [], theme

    def tab_to(self, control):
        """By the keyboard alone, from wherever the focus is."""
        expect(control).to_be_visible()
        element = control.element_handle()
        where = """own => own === document.activeElement ? null
            : own.compareDocumentPosition(document.activeElement) & 4 ? "Shift+Tab" : "Tab" """
        for _ in range(60):
            if (key := element.evaluate(where)) is None:
                return
            self.page.keyboard.press(key)
        pytest.fail(f"Tab does not reach {control}")


@contextmanager
def jupyterlab(home):
    """A browser, and the address of a server of our own."""
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        stop = pytest.fail if os.environ.get("PPCI_REQUIRE_BROWSER") == "1" else pytest.skip
        stop(f"no browser: none of {', '.join(BROWSERS)} is on PATH")
    expect.set_options(timeout=30_000)
    with _server(*home) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        yield browser, address
        browser.close()


@contextmanager
def _server(folder, environment):
    settings = Path(environment["JUPYTERLAB_SETTINGS_DIR"], "@jupyterlab", "apputils-extension")
    settings.mkdir(parents=True, exist_ok=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    token = secrets.token_hex()
    flags = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0"),
        f"--IdentityProvider.token={token}",
        "--LabApp.expose_app_in_browser=True",
        "--JupyterNotebookApp.expose_app_in_browser=True",
        "--LabApp.extension_manager=readonly",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LanguageServerManager.autodetect=False",
    ]
    log = folder.parent / "jupyterlab.log"
    with log.open("w") as output:
        command = [sys.executable, "-m", "jupyterlab", *flags]
        server = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=output
        )
    try:
        record = Path(environment["JUPYTER_RUNTIME_DIR"], f"jpserver-{server.pid}.json")
        deadline = time.monotonic() + PATIENCE / 1000
        while not (record.exists() and record.stat().st_size):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield f"http://127.0.0.1:{json.loads(record.read_text())['port']}/lab?token={token}"
    finally:
        server.terminate()
        server.wait(60)
