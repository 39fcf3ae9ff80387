"""The form's ways in: the jobs that people arrive with, and the buttons that start each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from html import escape
from typing import Any

import ipywidgets as widgets

from ppci_nb.options import Option
from ppci_nb.ui.notebook.fields import Field
from ppci_nb.ui.notebook.parts import link, make, note, row, show, styled


@dataclass(frozen=True)
class Job:
    title: str
    """Also that of its page in the manual."""
    guide: str
    questions: Mapping[str, str]
    """Subcommands, with the reader's name for each. The job starts at the first."""
    example: str
    """A function of `ppci.datasets`."""
    in_view: tuple[str, ...] = ()
    """Fields that the job takes out of their fold."""
    presets: Mapping[str, str] = field(default_factory=dict)


_JOBS = (
    Job(
        "Evaluate a model with a judge",
        "Give a table with a row for each answer. The outcome is the people's rating, empty where "
        "nobody rated. The judge's score is the prediction.",
        {
            "ranking": "Rank systems",
            "mean": "Score one system",
            "metrics": "Precision and recall",
            "choose": "Pick answers to rate",
        },
        example="judged_answers",
        in_view=("by",),
    ),
    Job(
        "Run an experiment whose outcome is dear or slow",
        "Give a table with a row for everyone assigned, and leave the outcome empty where it was "
        "not measured. A cheap or early measure is the prediction. Covariates come from before "
        "the treatment.",
        {
            "ate": "Some have the outcome",
            "surrogate-index": "Only an older table has it",
            "survival": "It is a time to an event",
            "choose": "Pick whom to measure",
        },
        example="star",
        in_view=("propensity", "cluster"),
    ),
    Job(
        "Analyse documents that a model coded",
        "Give a table with a row for each document, and a column of true labels that is empty "
        "where nobody checked. The model's coding, or the text itself, is the prediction of that "
        "column, whether it is the outcome or a term.",
        {
            "coefficients": "A regression table",
            "mean": "The share of each class",
            "ate": "An effect",
            "choose": "Pick documents to label",
        },
        example="coded_posts",
        in_view=("cluster",),
    ),
    Job(
        "Carry a trial to a population",
        "The trial is the table with outcomes, and the population the one without. As covariates, "
        "tick what both have that may change the effect. Keep dropouts in, with an empty outcome.",
        {"ate": "An average effect", "survival": "Survival", "quantile": "Medians"},
        example="trial_and_registry",
        in_view=("target", "propensity", "weights"),
        presets={"target": "unlabeled"},
    ),
)
JOBS = {job.title: job for job in _JOBS}
_OPTION = Option("job", None, "choice", "")


class JobPicker(Field):
    """A button for each job, and under them the guide to the one that is pressed."""

    def __init__(self, fill: Callable[..., object]) -> None:
        """`fill` sets other fields, from their words by name."""
        self.job: Job | None = None
        self._fill = fill
        self.load_example: Callable[[str], object] = lambda name: None
        super().__init__(_OPTION, None, lambda: None)
        self._guides = {job.title: self._guide_to(job) for job in _JOBS}
        self.box.children = (*self.box.children, *self._guides.values())
        styled(self.box, "ppci-wide")
        self._draw()

    def _control(self) -> Any:
        buttons = [styled(make(widgets.ToggleButton, description=t), "ppci-job") for t in JOBS]
        for button in buttons:
            self._watch(button, partial(self._pressed, button))
        return styled(make(widgets.Box, buttons), "ppci-jobs")

    def _guide_to(self, job: Job) -> Any:
        questions = [
            link(text, partial(self._fill, question=(name,)))
            for name, text in job.questions.items()
        ]
        example = link("Try it on an example", lambda: self.load_example(job.example))
        page = note(f"The manual's page “{job.title}” goes through it, and has a tutorial.")
        asking = row(note("Your case:"), *questions)
        parts = [make(widgets.HTML, escape(job.guide)), asking, row(example, page)]
        return styled(make(widgets.VBox, parts), "ppci-note")

    def _pressed(self, button: Any) -> None:
        # What the last job preset would stay on, unseen, in a fold.
        words: dict[str, tuple[str, ...]] = dict.fromkeys(self.job.presets if self.job else (), ())
        self.restore([button.description] if button.value else [])
        if self.job:
            words["question"] = (next(iter(self.job.questions)),)
            words |= {name: (word,) for name, word in self.job.presets.items()}
        self._fill(**words)

    def words(self) -> tuple[str, ...]:
        return (self.job.title,) if self.job else ()

    def state(self) -> list[str]:
        return list(self.words())

    def restore(self, state: Sequence[str]) -> None:
        self.job = JOBS.get(state[0]) if state else None
        self._draw()

    def _draw(self) -> None:
        with self._drawing():
            for button in self.control.children:
                button.value = button.description in self.words()
                show(self._guides[button.description], button.value)
