"""A fit in the background, with its Run and Cancel buttons and its progress bar."""

import threading
import time
from collections.abc import Callable
from html import escape
from typing import Any

import ipywidgets as widgets

from ppci_nb.progress import watch
from ppci_nb.ui.notebook.parts import button, make, note, show, styled

# One fit at a time, over all forms: tracing NumPyro models from two threads at once crashes.
FITTING = threading.Lock()
_SECONDS_BETWEEN_UPDATES = 0.1


class _Cancelled(BaseException):
    """Not an Exception, so that no handler takes it for a learner's failure."""


class Worker:
    def __init__(self, run_clicked: Callable[[], None]) -> None:
        self.run_button = make(
            widgets.Button, description="Run", button_style="primary", icon="play"
        )
        self.cancel_button = button("Cancel", self.cancel)
        self.run_button.on_click(lambda button: run_clicked())
        self._bar = widgets.FloatProgress(max=1.0)
        self.status = styled(note(""), "ppci-status")
        self.box = styled(
            make(widgets.HBox, [self.run_button, self.cancel_button, self._bar, self.status]),
            "ppci-run",
        )
        self._cancelled = threading.Event()
        self._thread: threading.Thread | None = None
        self._shown_at = 0.0
        self._set_busy(False)

    def say(self, text: str) -> None:
        self.status.value = escape(text)

    def start(
        self,
        work: Callable[[], Any],
        done: Callable[[Any], str],
        failed: Callable[[Exception], None],
    ) -> None:
        """Run `work` in a thread, and then `done`, which returns the words for the status line."""
        self._cancelled.clear()
        self._set_busy(True)
        self.say("Starting…")
        self._thread = threading.Thread(target=self._run, args=(work, done, failed), daemon=True)
        self._thread.start()

    def cancel(self) -> None:
        if self.busy:
            self.say("Stopping after the current step…")
            self._cancelled.set()
            self.cancel_button.disabled = True

    def wait(self) -> None:
        if self._thread is not None:
            self._thread.join()

    def _run(
        self,
        work: Callable[[], Any],
        done: Callable[[Any], str],
        failed: Callable[[Exception], None],
    ) -> None:
        status = "The run stopped. Nothing was stored."
        try:
            while not FITTING.acquire(timeout=_SECONDS_BETWEEN_UPDATES):
                self._advance("Waiting for another form's fit", 0, None)
            try:
                with watch(self._advance):
                    outcome = work()
                    self._advance("Drawing the report", 0, None)
                self.cancel_button.disabled = True
                status = "The run finished, but its answer could not be shown."
                status = done(outcome)
            finally:
                FITTING.release()
        except _Cancelled:
            status = "Cancelled. Nothing was stored."
        except Exception as error:
            failed(error)
        finally:
            self._set_busy(False)
            self.say(status)

    def _advance(self, label: str, done: int, total: int | None) -> None:
        if self._cancelled.is_set():
            raise _Cancelled
        if done and time.monotonic() - self._shown_at < _SECONDS_BETWEEN_UPDATES:
            return
        self._shown_at = time.monotonic()
        if total:
            self._bar.value = done / total
        self.say(f"{label}: {done:,} of {total:,}" if total else f"{label}…")

    def _set_busy(self, busy: bool) -> None:
        self.busy = busy
        # Not disabled, which would take the focus from it.
        styled(self.run_button, "ppci-busy", busy)
        self.cancel_button.disabled = not busy
        self._bar.value = 0.0
        show(self._bar, busy)
