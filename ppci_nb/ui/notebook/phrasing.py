"""The form's own words: its questions, and the labels and hints of its fields."""

from ppci_nb.estimands.declaration import Flag
from ppci_nb.options import Option
from ppci_nb.ui.grammar.vocabulary import Subcommand, estimand_subcommands

CHOOSE = "choose"
ABOUT_CHOOSING = (
    "Draws the rows whose labels would narrow an interval most. It needs no labels yet."
)

_LABELS = {
    "job": "Start from your job, or pick a question below",
    "question": "Question",
    "purpose": "The labels are to answer",
    "data": "Table with outcomes",
    "unlabeled": "Table without outcomes",
    "covariates": "Covariates to adjust for",
    "predictions": "Predictions by a model",
    "target": "Estimate for",
    "treated": "Treated value",
    "control": "Control value",
    "regression": "Outcome model",
    "riesz": "Weights model",
    "labeling": "Chance of a label",
    "scale": "Compare by",
    "per": "Per (denominator)",
    "row": "Row of the table",
    "cluster": "Clusters",
    "weights": "Sampling weights",
    "by": "Subgroups",
    "bounds": "Outcome bounds",
    "level": "Confidence level",
    "missing": "Missing codes",
    "categorical": "Categories",
    "ratings": "The outcomes are raters",
    "shrink_with": "Fitted how",
    "propensity": "Known chance of treatment",
    "planned": "Planned labels",
    "predict_at": "Predict at",
    "into": "Store the result as",
    "moderators": "May vary with",
    "along": "Along",
    "curve_knots": "Knots",
    "rule_columns": "The rule may read",
    "cost": "Cost of treating",
    "sd": "Noise of the outcome",
    "cf_y": "Its strength on the outcome",
    "cf_d": "Its strength on the treatment",
    "rho": "Alignment",
    "null": "Null value",
    "first": "This row",
    "second": "Less this row",
    "cost_labeled": "Cost of a labeled row",
    "cost_unlabeled": "Cost of an unlabeled row",
}
# Where the declaration's help speaks of things that a picker does not offer.
_HINTS = {
    "covariates": "Keep only what was known before the treatment.",
    "target": "The population that the answer describes.",
    "outcome": "What was measured, such as earnings or recovery.",
    "treatment": "What may have changed it. Columns with few values are listed.",
    "treated": "The arm whose effect you want.",
    "control": "The arm to compare it with. Of two, it is the other.",
    "predictions": "Optional. A column that a model filled in, or the texts or embeddings "
    "themselves. It can narrow the interval, and is not adjusted for.",
    "predict_at": "Optional. For mean predictions instead, type values, as in age=30,50 "
    "region=north, or only a column's name.",
    "first": "A group, an outcome or a term of the result's table.",
    "second": "The test allows for how the two err together.",
    "into": "The variable in which later cells find it.",
}
_IF_DESCRIBING = ("Covariates that help to predict", "They help to fill in the missing labels.")
_IF_CHOOSING = {
    "data": ("Table of all the rows", ""),
    "outcome": ("Outcome", "The column that the labels will go in."),
    "budget": ("Rows to label", "How many to draw now; with costs, how much to spend."),
    "width": ("Or the width to reach", "As many as an interval of this width needs."),
    "cost": ("Cost of a label", "The column with each row's cost, or one number."),
}


def questions() -> dict[str, str]:
    """By subcommand. The last is about choosing rows."""
    asked = {
        name: f"{subcommand.estimand.words.question} ({subcommand.estimand.name})"
        for name, subcommand in estimand_subcommands().items()
        if subcommand.estimand
    }
    return asked | {CHOOSE: "Which rows should I label next? (choose)"}


def phrase(option: Option, asked: Subcommand | None, is_causal: bool) -> tuple[str, str]:
    """A field's label and its hint, under the question that is asked."""
    name = option.name
    if asked and asked.task and name in _IF_CHOOSING:
        return _IF_CHOOSING[name]
    label = _LABELS.get(name) or name.replace("_", " ").capitalize()
    hint = _HINTS.get(name, option.help)
    if name == "covariates" and not is_causal:
        label, hint = _IF_DESCRIBING
    if isinstance(option, Flag):
        return option.label or label, option.hint or hint
    return label, asked.estimand.words.hints.get(name, hint) if asked and asked.estimand else hint
