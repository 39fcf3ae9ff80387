"""The subcommands, and the flags that they add to the keywords of `estimate`.

An estimand's subcommand derives from its class: see `estimands/declaration.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

from ppci_nb.estimands.declaration import Declaration, Feature, declarations
from ppci_nb.options import OPTIONS, Option

_KEY = Option(
    "key", None, "column", "The column that names each row, so that labels survive sorting."
)
_ANSWERS = Option(
    "answers", None, "words", "What a label is: yes-no, number, or each of its classes."
)
_DESIGN = (
    Option("cost", None, "cost", "The column with each row's cost of labeling, or one number."),
    Option(
        "aim",
        "first",
        "choice",
        "Whether to narrow the first estimate in the result's table, or all its effects or terms.",
        ("first", "all"),
    ),
    Option("uniform_share", 0.2, "number", "The share of the budget that is spread evenly."),
    _KEY,
)
_SHOW = Option(
    "show",
    None,
    "columns",
    "The columns to read a row by. The treatment and the predictions are hidden unless named.",
)
CHOOSE_FLAGS = (
    Option("budget", None, "number", "How many rows to label now; with costs, how much to spend."),
    Option("width", None, "number", "Draw as many as an interval of this width needs."),
    Option("sd", None, "number", "A guess at the outcome's noise, before there are any labels."),
    *_DESIGN,
)
_CHOOSE_FILES = (
    Option("out", None, "text", "Write the table, with the draw, to this .parquet or .csv file."),
    Option(
        "to_sheet",
        None,
        "texts",
        "Write the rows to fill in to this new .xlsx or .csv file; or share them among several.",
    ),
    Option("overlap", None, "integer", "How many rows go into every one of several sheets."),
    _SHOW,
    _ANSWERS,
)
_PLANNED = Option(
    "planned",
    None,
    "number",
    "The number of labels at which intervals for every look are tightest.",
)
MONITOR_FLAGS = (
    Option(
        "arrival",
        None,
        "column",
        "The column with each row's time of arrival.",
        required=True,
        keyword="time",
    ),
    replace(_PLANNED, required=True),
    Option("looks", 20, "integer", "How many looks, after equal numbers of rows."),
    Option("label_time", None, "column", "The column with each label's arrival, if that is later."),
)
LABEL_FLAGS = (
    Option("path", "labels.db", "text", "The file that holds the labels."),
    Option("batch", None, "number", "How many rows, or how much cost, between estimates."),
    Option("budget", None, "number", "Offer no further batch once this much is drawn in all."),
    Option("width", None, "number", "The width of the interval to aim for."),
    _PLANNED,
    _ANSWERS,
    _SHOW,
    Option("who", None, "text", "Your name, for the labels' history. By default, your login."),
    _KEY,
)
LABEL_A_TABLE_FLAGS = tuple(dict.fromkeys((*LABEL_FLAGS, *_DESIGN)))
SOURCE_FLAGS = (
    Option("who", None, "texts", "Who labeled: one name, or one for each of --labels."),
    _KEY,
    _ANSWERS,
)
COLLECT_FLAGS = (
    *SOURCE_FLAGS,
    Option(
        "settle",
        None,
        "text",
        "What ends a disagreement: new, table, majority, mean, or a filled-in sheet from history.",
    ),
    Option("path", None, "text", "The label store to add to. By default, one beside the table."),
)
_LABELS = Option("labels", None, "texts", "Filled-in sheets, and files that label keeps.")
_COLLECT = (
    replace(_LABELS, required=True),
    Option(
        "out", None, "text", "Where to write the table. One that ppci wrote is updated in place."
    ),
    *COLLECT_FLAGS,
)
_HISTORY = (
    _LABELS,
    *SOURCE_FLAGS,
    Option(
        "to_sheet", None, "text", "Write the rows in dispute to this new sheet, to settle them."
    ),
    replace(_SHOW, help="The columns to read those rows by. By default, those that were shown."),
)
_TABLE = (
    Option("table", None, "text", "Write a table for a paper to this .tex or .md file."),
    Option("caption", None, "text", "That table's caption, as plain text."),
    Option("table_label", None, "text", "The key of a LaTeX table, such as tab:effects."),
    Option("digits", None, "integer", "Its decimals. By default they follow the standard error."),
)
_FIGURE = (
    Option("figure", None, "text", "Write a plot to this .pdf, .svg or .png file."),
    Option("figure_width", None, "number", "Its width in inches, such as 3.3 for one column."),
)
_OF_A_RESULT = (
    *_TABLE,
    Option("methods", None, "text", "Write what was done to this .txt, .md or .tex file."),
    *_FIGURE,
    Option("plot", "estimate", "text", "The kind of plot for --figure, as in result.plot."),
)
_NAMES = Option(
    "names", None, "words", "A name for each result. By default, its variable's or its file's."
)
FILE_OPTIONS = (
    Option("separator", None, "text", "What separates the fields: a character, tab or space."),
    Option("decimal", None, "text", "The decimal mark: a point or a comma."),
    Option("thousands", None, "text", "The thousands separator, or none."),
    Option("encoding", None, "text", "The encoding of a file's text, such as cp1252."),
    Option("sheet", None, "text", "The sheet of an Excel workbook."),
    Option("dates", None, "text", "How to read 01/02/2020: day-first or month-first."),
    Option("header", None, "integer", "The line with the column names, from 1; 0 if none has."),
)
UNLABELED_FILE_OPTIONS = tuple(
    replace(option, name=f"unlabeled_{option.name}", keyword=option.name) for option in FILE_OPTIONS
)
JSON = Option("json", False, "switch", "Print one JSON object in place of the report.")
HTML = Option("html", None, "text", "Write the report to this file, as one self-contained page.")
OUTPUT_OPTIONS = (
    JSON,
    HTML,
    Option("save", None, "text", "Write the result to this file, which ppci.load reads."),
)
RATINGS = Option(
    "ratings", False, "switch", "The outcome columns are raters'. Take each row's mean rating."
)
INTO = Option("into", None, "text", "Store the result in this variable. Notebooks only.")

_LEVEL = Option("level", None, "number", "The confidence level. By default, the fit's.")
ROW = Option(
    "row",
    0,
    "row",
    "The row of the table to ask about, by its position or its name.",
)
_SENSITIVITY = (
    Option("cf_y", 0.03, "number", "The share of unexplained outcome variance that it explains."),
    Option("cf_d", 0.03, "number", "The share of the ideal weights' variance that it explains."),
    Option("rho", 1.0, "number", "How closely its two influences align; 1 is the worst case."),
    Option("null", None, "number", "The value that it would have to reach. By default, no effect."),
    Option("benchmark", None, "columns", "Covariates to compare it with. Each takes a refit."),
)
_PLAN = (
    Option("n_labeled", None, "numbers", "The numbers of labeled rows to plan for."),
    Option("n_unlabeled", None, "numbers", "The numbers of unlabeled rows to plan for."),
    Option("total", None, "integer", "The rows in all, if you can only label more of those."),
    Option("effect", None, "number", "The effect to detect. By default, the estimate."),
    Option("power", 0.8, "number", "The wanted chance of detecting it."),
    Option("width", None, "number", "The wanted width of the interval."),
    Option("budget", None, "number", "An amount to split between the two kinds of row."),
    Option("cost_labeled", None, "number", "The cost of one labeled row."),
    Option("cost_unlabeled", None, "number", "The cost of one unlabeled row."),
    Option("extend", False, "switch", "Spend the budget on top of the rows in hand."),
)
_PROJECTION = (
    Option(
        "moderators",
        None,
        "terms",
        "The covariates that the effect may vary with. By default, all.",
        keyword="columns",
    ),
)
_CURVE = (
    Option("along", None, "column", "The covariate to follow the effect along.", keyword="column"),
    Option("curve_knots", None, "integer", "The knots of the curve's spline.", keyword="knots"),
)
_POLICY = (
    Option(
        "rule_columns",
        None,
        "columns",
        "The covariates that the rule may read. By default, all.",
        keyword="columns",
    ),
    Option("depth", 2, "integer", "How many questions the rule may ask of a row."),
    Option("cost", 0, "number", "The cost of treating one row, in the outcome's units."),
    Option("lower_is_better", False, "switch", "Treat so as to lower the outcome."),
)
_SHRINK = (
    Option(
        "shrink_with",
        "empirical",
        "choice",
        "Whether the model of the groups is integrated numerically, or sampled with NumPyro.",
        ("empirical", "bayes"),
        keyword="kind",
    ),
)
_MARGINS = (
    Option(
        "predict_at",
        None,
        "settings",
        "Give mean predictions at these values, as in age=30,50 region=north. A column alone gets "
        "typical values.",
        keyword="at",
    ),
)
DIFFERENCE_FLAGS = (
    Option(
        "first",
        None,
        "row",
        "A row of the table, by its outcome, group, term or position. Also takes group=1 or "
        "position=1 where a number could be either, and several names with commas between them.",
        keyword="a",
    ),
    Option("second", None, "row", "The row to subtract from it, named likewise.", keyword="b"),
)
FOLLOW_UP_FLAGS = {
    "sensitivity": _SENSITIVITY,
    "plan": _PLAN,
    "projection": _PROJECTION,
    "curve": _CURVE,
    "learn_policy": _POLICY,
    "difference": DIFFERENCE_FLAGS,
    "shrink": _SHRINK,
    "anytime": (_PLANNED,),
    "margins": _MARGINS,
}
TABULATED = ("projection", "curve", "learn_policy", "difference", "shrink", "anytime", "margins")
"""The follow-ups that have a table for a paper."""
PAPER_OPTIONS = (
    *_OF_A_RESULT,
    Option(
        "of",
        None,
        "text",
        "A follow-up on this line, such as curve, for --table and --figure to show instead.",
    ),
)
FOLLOW_UP_SWITCHES = tuple(
    Option(name, False, "switch", f"Then run {name} on the result. Any of its flags does so too.")
    for name in FOLLOW_UP_FLAGS
)
TASK_FLAGS = {
    "choose": (*CHOOSE_FLAGS, *_CHOOSE_FILES, JSON),
    "label": LABEL_A_TABLE_FLAGS,
    "monitor": (*MONITOR_FLAGS, *_TABLE, *_FIGURE, JSON, OUTPUT_OPTIONS[-1]),
}
_AN_EFFECT = "ate trial.csv --outcome earnings --treatment trained"
NOTEBOOK_ONLY = ("form", "label")

_FIT_FLAGS = (
    *(*OPTIONS.values(), *FILE_OPTIONS, *UNLABELED_FILE_OPTIONS, *OUTPUT_OPTIONS, INTO),
    *(*FOLLOW_UP_SWITCHES, *chain(*FOLLOW_UP_FLAGS.values()), ROW, *PAPER_OPTIONS),
)
_TAKEN_NAMES = {
    *(option.name for option in chain(_FIT_FLAGS, *TASK_FLAGS.values())),
    *(RATINGS.name, "help", "data", "question", "purpose"),
}
"""The last three are fields of the form."""
_EXAMPLES = {"integer": "1", "number": "1", "numbers": "1 2", "pair": "0 1"}
# The feature that each flag, follow-up or choice asks for.
_FLAG_NEEDS = {
    "by": Feature.BY,
    "per": Feature.PER,
    "sensitivity": Feature.SENSITIVITY,
    "plan": Feature.PLAN,
    "projection": Feature.WHO_BENEFITS,
    "curve": Feature.WHO_BENEFITS,
    "learn_policy": Feature.LEARN_POLICY,
    "shrink": Feature.BY,
}
_CHOICE_NEEDS = {
    ("method", "tmle"): Feature.TMLE,
    ("method", "tmle-target-law"): Feature.TARGET_LAW,
    ("regression", "bayes"): Feature.BAYES,
    ("target", "unlabeled"): Feature.TARGET,
    ("target", "labeled"): Feature.TARGET,
}


@dataclass(frozen=True)
class Subcommand:
    name: str
    title: str
    help: str
    flags: tuple[Option, ...] = ()
    """Those that it does not share with other subcommands."""
    estimand: Declaration | None = None
    """What those flags build. None for a subcommand that fits nothing."""
    subject: str = "DATA"
    example: str = ""
    after: str = ""
    """If its example needs the rows, which a file lacks: a line that fits, to put it on."""
    task: str = ""
    """`choose`, `label` or `monitor`, if that is done in place of estimating."""

    @property
    def fits(self) -> bool:
        return bool(self.estimand and not self.task)

    @property
    def takes_several(self) -> bool:
        return self.subject.endswith("...")

    def supports(self, feature: Feature) -> bool:
        return self.estimand is None or feature not in self.estimand.refuses

    @cached_property
    def refused(self) -> Mapping[str, str]:
        """The shared flags and follow-ups that its estimand refuses, with the reasons."""
        refuses = {} if self.estimand is None else self.estimand.refuses
        found = {name: refuses[need] for name, need in _FLAG_NEEDS.items() if need in refuses}
        if self.estimand and not any(flag.kind == "terms" for flag in self.flags):
            found["margins"] = "Margins are those of a regression. Use coefficients."
        return found

    def why_not(self, name: str) -> str | None:
        """The reason that its estimand refuses this flag, or the follow-up that it is a flag of."""
        if self.task and name not in OPTIONS:
            return None
        for follow_up, options in FOLLOW_UP_FLAGS.items():
            if any(option.name == name for option in options):
                return self.refused.get(follow_up)
        return self.refused.get(name)

    def offered(self, option: Option) -> Option:
        """Without the choices that its estimand refuses. To name one is to be told the reason."""
        needs = {choice: _CHOICE_NEEDS.get((option.name, choice)) for choice in option.choices}
        kept = tuple(choice for choice, need in needs.items() if not need or self.supports(need))
        return option if kept == option.choices else replace(option, choices=kept)

    @cached_property
    def options(self) -> Mapping[str, Option]:
        """Every flag that it takes, by name."""
        first = (OPTIONS["outcome"], RATINGS) if self.estimand else ()
        every = (*first, *self.flags, *self._shared())
        return {option.name: option for option in every if not self.why_not(option.name)}

    def _shared(self) -> tuple[Option, ...]:
        if self.task == "monitor":
            return (
                *TASK_FLAGS[self.task],
                *OPTIONS.values(),
                *FILE_OPTIONS,
                *UNLABELED_FILE_OPTIONS,
                INTO,
            )
        if self.task:
            of_one_table = [o for o in OPTIONS.values() if o.name not in ("unlabeled", "target")]
            return (*TASK_FLAGS[self.task], *of_one_table, *FILE_OPTIONS, INTO)
        if self.estimand:
            return _FIT_FLAGS
        if self.name == "report":
            return (HTML, *_OF_A_RESULT, JSON, INTO)
        if self.name in (*TABULATED, "compare"):
            return (*_TABLE, *_FIGURE, JSON, INTO)
        if self.subject == "RESULT":
            return (*_FIGURE, JSON, INTO)
        if self.name == "history":
            return (*FILE_OPTIONS, JSON, INTO)
        return {"collect": (*FILE_OPTIONS, INTO), "label": (INTO,)}.get(self.name, ())


_OTHERS = (
    Subcommand(
        "sensitivity",
        "Hidden confounding",
        "How far a confounder that was not measured could move a result.",
        (ROW, *_SENSITIVITY, _LEVEL),
        subject="RESULT",
        example="--cf-y 0.05 --cf-d 0.05",
    ),
    Subcommand(
        "plan",
        "Planning a study",
        "The width and power that a result would have with other numbers of rows.",
        (ROW, *_PLAN, _LEVEL),
        subject="RESULT",
        example="--n-labeled 500 2000 --effect 0.2",
    ),
    Subcommand(
        "projection",
        "Who benefits more",
        "A linear summary of how the effect varies, and a test of whether it does.",
        (ROW, *_PROJECTION),
        subject="RESULT",
        example="--moderators age income",
        after=_AN_EFFECT,
    ),
    Subcommand(
        "curve",
        "The effect along a covariate",
        "The effect along one covariate, with a band for the whole curve.",
        (ROW, *_CURVE),
        subject="RESULT",
        example="--along age",
        after=_AN_EFFECT,
    ),
    Subcommand(
        "learn_policy",
        "Whom to treat",
        "A short rule for whom to treat, with its gain on rows that did not choose it.",
        (ROW, *_POLICY),
        subject="RESULT",
        example="--depth 2 --cost 500",
        after=_AN_EFFECT,
    ),
    Subcommand(
        "difference",
        "One row less another",
        "The difference between two groups, outcomes or terms of a result, with its p-value.",
        (*(replace(option, required=True) for option in DIFFERENCE_FLAGS), _LEVEL),
        subject="RESULT",
        example="--first north --second south",
    ),
    Subcommand(
        "shrink",
        "Borrowing strength across groups",
        "An estimate for every group of --by, even one with no labels, helped by the others.",
        (ROW, *_SHRINK),
        subject="RESULT",
        example="--shrink-with bayes",
    ),
    Subcommand(
        "anytime",
        "Looking as often as you like",
        "Wider intervals, which hold however often you look and whenever you stop.",
        (replace(_PLANNED, required=True),),
        subject="RESULT",
        example="--planned 5000",
    ),
    Subcommand(
        "margins",
        "Marginal effects",
        "Each term's average effect on the outcome's own scale, or mean predictions at set values.",
        _MARGINS,
        subject="RESULT",
        example="--predict-at age=30,50",
        after="coefficients posts.csv --outcome shares --terms tone age",
    ),
    Subcommand(
        "monitor",
        "The estimate over time",
        "The estimate as the rows came in, with intervals that hold at every look. An estimand "
        "comes next, with its table and its flags.",
        TASK_FLAGS["monitor"],
        subject="ESTIMAND DATA",
        example="--outcome polite --arrival day --planned 5000",
    ),
    Subcommand(
        "report",
        "A result again",
        "Show a result, and write its table, its methods text or a plot for a paper.",
        subject="RESULT",
        example="--table effect.tex --methods methods.txt --figure effect.pdf --figure-width 3.3",
    ),
    Subcommand(
        "compare",
        "Results side by side",
        "Several results in one table, with a column for each, or in one plot.",
        (_NAMES,),
        subject="RESULT ...",
        example='--names "Labels alone" "With predictions" --table models.tex',
    ),
    Subcommand(
        "choose",
        "Which rows to label",
        "Draw the rows whose labels will narrow an interval most. An estimand comes next, with its "
        "table and its flags.",
        TASK_FLAGS["choose"],
        subject="ESTIMAND DATA",
        example="--outcome polite --budget 200 --out study.parquet --to-sheet wave1.xlsx",
    ),
    Subcommand(
        "label",
        "Labeling in the notebook",
        "Label chosen rows one at a time. Next comes what choose returned; or else an estimand, "
        "with its table, its flags and those of choose. Notebooks only.",
        LABEL_FLAGS,
        subject="CHOICE",
        example="--path polite.db --answers yes-no",
    ),
    Subcommand(
        "collect",
        "Taking labels back",
        "Put the labels from filled-in sheets and label stores into the table that choose wrote.",
        _COLLECT,
        subject="TABLE",
        example="--labels wave1.xlsx",
    ),
    Subcommand(
        "history",
        "Who gave which label",
        "Show the labels in a table's own store and in further sheets, and where they disagree.",
        _HISTORY,
        subject="TABLE",
        example="--labels ann.xlsx bob.xlsx --to-sheet settle.xlsx",
    ),
    Subcommand("form", "The form", "Open the form, on a table if one is named. Notebooks only."),
)
OTHER_SUBCOMMANDS = {subcommand.name: subcommand for subcommand in _OTHERS}


def subcommands() -> dict[str, Subcommand]:
    return estimand_subcommands() | OTHER_SUBCOMMANDS


def estimand_subcommands() -> dict[str, Subcommand]:
    """As they are now, for a cell may define an estimand at any time."""
    return {found.name: found for found in map(_of_estimand, declarations())}


def _of_estimand(estimand: Declaration) -> Subcommand:
    """A name that means something else gets a longer one, as `--f1-level` for a field `level`."""
    words = estimand.words
    name = words.command.lower().replace("_", "-")
    if name.replace("-", "_") in (*OTHER_SUBCOMMANDS, "help"):
        name += "-estimand"
    flags = tuple(
        replace(
            flag, name=f"{name}_{flag.name}".replace("-", "_"), keyword=flag.keyword or flag.name
        )
        if flag.name in _TAKEN_NAMES
        else flag
        for flag in estimand.flags
    )
    needed = [
        f"{flag.flag} {_EXAMPLES.get(flag.kind, flag.name)}" for flag in flags if flag.required
    ]
    example = words.example or " ".join(["--outcome y", *needed])
    return Subcommand(name, words.title, words.help, flags, estimand, example=example)


def for_task(task: str, estimand: Subcommand) -> Subcommand:
    """Such as `choose ate`."""
    return replace(estimand, name=f"{task} {estimand.name}", task=task)
