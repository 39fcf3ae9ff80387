"""The subcommands, and the flags that they add to the keywords of `estimate`."""

from dataclasses import dataclass, replace
from itertools import chain

from ppci_nb.options import OPTIONS, Option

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
    Option("out", None, "text", "Write the table with label_chance to this .parquet or .csv file."),
    Option("to_sheet", None, "text", "Write the rows to fill in to this new .xlsx or .csv file."),
    _SHOW,
)
LABEL_FLAGS = (
    Option("path", "labels.db", "text", "The file that holds the labels."),
    Option("batch", None, "number", "How many rows, or how much cost, between estimates."),
    Option("budget", None, "number", "Offer no further batch once this much is drawn in all."),
    Option("width", None, "number", "The width of the interval to aim for."),
    Option("answers", None, "words", "What a label is: yes-no, number, or each of its classes."),
    _SHOW,
)
LABEL_A_TABLE_FLAGS = (*LABEL_FLAGS, *_DESIGN)
_COLLECT = (
    Option(
        "labels", None, "text", "The filled-in sheet, or the file that label keeps.", required=True
    ),
    Option("out", None, "text", "Where to write the table. In the shell, by default over itself."),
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
_TREATMENT = Option("treatment", None, "column", "The column of the treatment.", required=True)
_ARMS = (
    Option("treated", None, "level", "The treatment's value in the treated arm."),
    Option("control", None, "level", "The treatment's value in the control arm."),
)
_SCALE = Option(
    "scale",
    "difference",
    "choice",
    "How the two means are compared. A lift is the ratio less one.",
    ("difference", "ratio", "lift", "odds-ratio"),
)

FILE_OPTIONS = (
    Option("separator", None, "text", "What separates the fields: a character, tab or space."),
    Option("decimal", None, "text", "The decimal mark: a point or a comma."),
    Option("thousands", None, "text", "The thousands separator, or none."),
    Option("encoding", None, "text", "The encoding of a text file, such as cp1252."),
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
FOLLOW_UP_FLAGS = {
    "sensitivity": _SENSITIVITY,
    "plan": _PLAN,
    "projection": _PROJECTION,
    "curve": _CURVE,
    "learn_policy": _POLICY,
}
_OF_ROW_SCORES = ("projection", "curve", "learn_policy")
TABULATED = _OF_ROW_SCORES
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
}
NOTEBOOK_ONLY = ("form", "label")


@dataclass(frozen=True)
class Subcommand:
    name: str
    title: str
    help: str
    own: tuple[Option, ...] = ()
    estimand: str = ""
    """The class that its own flags build. Empty for a subcommand that fits nothing."""
    subject: str = "DATA"
    example: str = ""
    lacks: tuple[str, ...] = ()
    """Shared flags and follow-ups that its estimand refuses, and so are not offered."""
    has_one_outcome: bool = False
    task: str = ""
    """`choose` or `label`, if that is done for the estimand in place of estimating it."""

    @property
    def fits(self) -> bool:
        return bool(self.estimand and not self.task)

    @property
    def takes_several(self) -> bool:
        return self.subject.endswith("...")

    @property
    def options(self) -> dict[str, Option]:
        """Every flag that it takes, by name."""
        first: tuple[Option, ...] = ()
        shared: tuple[Option, ...] = ()
        if self.task:
            first = (OPTIONS["outcome"],)
            shared = (*TASK_FLAGS[self.task], *OPTIONS.values(), *FILE_OPTIONS, INTO)
        elif self.estimand:
            first = (OPTIONS["outcome"],)
            shared = (*OPTIONS.values(), *FILE_OPTIONS, *UNLABELED_FILE_OPTIONS, *OUTPUT_OPTIONS)
            shared += (INTO, *FOLLOW_UP_SWITCHES, *chain(*FOLLOW_UP_FLAGS.values()), ROW)
            shared += PAPER_OPTIONS
        elif self.name == "report":
            shared = (HTML, *_OF_A_RESULT, JSON, INTO)
        elif self.subject.startswith("RESULT"):
            has_table = self.name in (*TABULATED, "compare")
            shared = (*_TABLE * has_table, *_FIGURE, JSON, INTO)
        elif self.name in ("label", "collect"):
            shared = (*(FILE_OPTIONS if self.name == "collect" else ()), INTO)
        absent = {*self.lacks, *(o.name for n in self.lacks for o in FOLLOW_UP_FLAGS.get(n, ()))}
        return {o.name: o for o in (*first, *self.own, *shared) if o.name not in absent}


_DECLARED = (
    Subcommand(
        "ate",
        "Average treatment effect",
        "How the mean outcome would differ if everyone were treated rather than no one.",
        (_TREATMENT, *_ARMS, _SCALE),
        "ATE",
        example="--outcome earnings --treatment trained",
    ),
    Subcommand(
        "att",
        "Effect on the treated",
        "The average effect among those who were treated.",
        (_TREATMENT, *_ARMS, _SCALE),
        "ATT",
        example="--outcome earnings --treatment trained",
        lacks=("learn_policy",),
    ),
    Subcommand(
        "ame",
        "Average marginal effect",
        "The average change in the outcome for each extra unit of a continuous treatment.",
        (
            _TREATMENT,
            Option(
                "step",
                None,
                "number",
                "The step of a central difference, to use in place of the derivative.",
                advanced=True,
            ),
        ),
        "AME",
        example="--outcome earnings --treatment hours",
        lacks=("learn_policy",),
    ),
    Subcommand(
        "ape",
        "Average policy effect",
        "How the mean outcome would differ under one rule for who is treated rather than another.",
        (
            _TREATMENT,
            Option(
                "policy",
                None,
                "policy",
                "Who is treated: a treatment value, a column, or a function of the rows.",
                required=True,
            ),
            Option(
                "baseline", None, "policy", "The policy to compare with. By default, the control."
            ),
            _SCALE,
        ),
        "APE",
        example="--outcome earnings --treatment trained --policy eligible",
        lacks=("learn_policy",),
    ),
    Subcommand(
        "shift",
        "Effect of shifting a dose",
        "How the mean outcome would differ if every dose moved by the same amount.",
        (
            _TREATMENT,
            Option(
                "shift",
                None,
                "number",
                "The amount added to every dose, in the treatment's units.",
                required=True,
                keyword="by",
            ),
        ),
        "Shift",
        example="--outcome earnings --treatment hours --shift -2.5",
        lacks=("learn_policy",),
    ),
    Subcommand(
        "mean",
        "Mean of the outcome",
        "The outcome's mean or share in the target population. There is no treatment.",
        (),
        "Mean",
        example="--outcome earnings --predictions predicted",
        lacks=("learn_policy",),
    ),
    Subcommand(
        "quantile",
        "Quantiles of the outcome",
        "The outcome's median or other quantiles, or how a treatment would move them.",
        (
            Option("q", 0.5, "numbers", "The levels, each between 0 and 1. The median is 0.5."),
            Option(
                "treatment",
                None,
                "column",
                "The column of a treatment, for the difference between its arms' quantiles.",
            ),
            *_ARMS,
        ),
        "Quantile",
        example="--outcome earnings --q 0.25 0.5 0.75 --predictions predicted",
        lacks=("per", "sensitivity", *_OF_ROW_SCORES),
        has_one_outcome=True,
    ),
    Subcommand(
        "coefficients",
        "Regression coefficients",
        "The regression table that labeling every row would give. It describes associations.",
        (
            Option(
                "terms",
                None,
                "terms",
                'The regressors: columns, or one formula in quotes, such as "a * b + C(c)". The '
                "first is the headline, and an intercept is added.",
                required=True,
            ),
            Option(
                "family",
                "linear",
                "choice",
                "Linear suits an amount, logistic a yes or no, and Poisson a count.",
                ("linear", "logistic", "poisson"),
            ),
        ),
        "Coefficients",
        example='--outcome earnings --terms "tone * age" --predictions tone=model_tone',
        lacks=("per", "sensitivity", *_OF_ROW_SCORES),
        has_one_outcome=True,
    ),
    Subcommand(
        "late",
        "Effect among those an instrument moves",
        "The effect of a treatment that people choose, from an instrument such as a random offer.",
        (
            replace(_TREATMENT, help="The column of the treatment taken."),
            Option(
                "instrument",
                None,
                "column",
                "The column of the instrument, with two values.",
                required=True,
            ),
        ),
        "LATE",
        example="--outcome earnings --treatment trained --instrument offered",
        lacks=("per", "sensitivity", *_OF_ROW_SCORES),
    ),
    Subcommand(
        "did",
        "Difference-in-differences",
        "The effect on the treated, from how their outcomes changed beside those of the untreated.",
        (
            Option(
                "start",
                None,
                "column",
                "The column of the first treated period; 0 or empty for never.",
                required=True,
            ),
            Option(
                "time",
                None,
                "column",
                "The column of the period, as numbers or dates.",
                required=True,
            ),
            Option(
                "unit",
                None,
                "column",
                "The column of the unit that is followed over time, if any is.",
            ),
            Option(
                "controls",
                "never",
                "choice",
                "Those never treated, or those not yet treated too.",
                ("never", "not-yet"),
                advanced=True,
            ),
            Option(
                "base",
                "previous",
                "choice",
                "An untreated period is compared with the previous one, or the last untreated one.",
                ("previous", "last"),
                advanced=True,
            ),
        ),
        "DiD",
        example="--outcome earnings --start first_year --time year --unit county",
        lacks=("per", "by", *FOLLOW_UP_FLAGS),
        has_one_outcome=True,
    ),
    Subcommand(
        "dose-response",
        "Dose-response curve",
        "The mean outcome if everyone had the same dose, along the doses that the data support.",
        (
            _TREATMENT,
            Option(
                "doses",
                None,
                "pair",
                "The lowest and the highest dose of the curve.",
                advanced=True,
            ),
            Option("knots", None, "integer", "The knots of its spline.", advanced=True),
        ),
        "DoseResponse",
        example="--outcome earnings --treatment hours",
        lacks=("per", "by", "sensitivity", *_OF_ROW_SCORES),
        has_one_outcome=True,
    ),
    Subcommand(
        "functional",
        "A functional of your own",
        "The mean of m(rows, gamma), for any function m that is linear in the regression gamma.",
        (Option("m", None, "function", "The function m(rows, gamma).", required=True),),
        "Functional",
        example="--outcome earnings --m {code}contrast",
        lacks=_OF_ROW_SCORES,
    ),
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
    ),
    Subcommand(
        "curve",
        "The effect along a covariate",
        "The effect along one covariate, with a band for the whole curve.",
        (ROW, *_CURVE),
        subject="RESULT",
        example="--along age",
    ),
    Subcommand(
        "learn_policy",
        "Whom to treat",
        "A short rule for whom to treat, with its gain on rows that did not choose it.",
        (ROW, *_POLICY),
        subject="RESULT",
        example="--depth 2 --cost 500",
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
        "Put the labels from a filled-in sheet into the table that choose wrote.",
        _COLLECT,
        subject="TABLE",
        example="--labels wave1.xlsx",
    ),
    Subcommand("form", "The form", "Open the form, on a table if one is named. Notebooks only."),
)
SUBCOMMANDS = {subcommand.name: subcommand for subcommand in _DECLARED}
ESTIMANDS = {name: subcommand for name, subcommand in SUBCOMMANDS.items() if subcommand.estimand}


def for_task(task: str, estimand: Subcommand) -> Subcommand:
    """Such as `choose ate`."""
    lacks = (*(name for name in estimand.lacks if name in OPTIONS), "unlabeled", "target")
    return replace(estimand, name=f"{task} {estimand.name}", task=task, lacks=lacks)
