"""The form's own words: its questions, and the labels and hints of its fields."""

from ppci_nb.options import Option
from ppci_nb.ui.grammar.vocabulary import ESTIMANDS

CHOOSE = "choose"
_ASKED = {
    "ate": "Does a treatment change the outcome? (ATE)",
    "att": "Did a treatment change the outcome of those who got it? (ATT)",
    "ape": "What would a rule for whom to treat achieve? (APE)",
    "ame": "What does one more unit of a dose do? (AME)",
    "shift": "What if every dose went up or down by some amount? (Shift)",
    "dose-response": "How does the outcome change along a dose? (DoseResponse)",
    "late": "What does a treatment do, if only its offer was random? (LATE)",
    "did": "What changed after some groups began a treatment? (DiD)",
    "mean": "What is the average or the share? (Mean)",
    "quantile": "What is the median, or another quantile? (Quantile)",
    "coefficients": "How does the outcome go with other columns, in a regression? (Coefficients)",
    "functional": "Something else, which a function of mine defines (Functional)",
}
ESTIMAND_QUESTIONS = _ASKED | {n: own.title for n, own in ESTIMANDS.items() if n not in _ASKED}
QUESTIONS = ESTIMAND_QUESTIONS | {CHOOSE: "Which rows should I label next? (choose)"}
ABOUT_CHOOSING = (
    "Draws the rows whose labels would narrow an interval most. It needs no labels yet."
)

_LABELS = {
    "question": "Question",
    "purpose": "The labels are to answer",
    "data": "Table with outcomes",
    "unlabeled": "Table without outcomes",
    "covariates": "Covariates to adjust for",
    "predictions": "Predictions by a model",
    "target": "Estimate for",
    "treated": "Treated value",
    "control": "Control value",
    "policy": "Who would be treated",
    "baseline": "Compared with",
    "m": "Function",
    "q": "Quantile levels",
    "shift": "Shift by",
    "family": "Kind of regression",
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
    "into": "Store the result as",
    "start": "First treated period",
    "time": "Period",
    "base": "Base period",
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
    "cost_labeled": "Cost of a labeled row",
    "cost_unlabeled": "Cost of an unlabeled row",
}
# Where the declaration's help speaks of things that a picker does not offer.
_HINTS = {
    "covariates": "Keep only what was known before the treatment.",
    "target": "The population that the answer describes.",
    "policy": "One value for all, as a column says, or by a function of yours.",
    "baseline": "Another such rule. By default, no one is treated.",
    "outcome": "What was measured, such as earnings or recovery.",
    "treatment": "What may have changed it. Columns with few values are listed.",
    "treated": "The arm whose effect you want.",
    "control": "The arm to compare it with. Of two, it is the other.",
    "q": "Between 0 and 1, such as 0.25 0.5 0.75. The median is 0.5.",
    "terms": "Each gets a coefficient, and the first that you pick is the headline. An intercept "
    "is added.",
    "predictions": "Optional. A column that a model filled in for every row. It can narrow the "
    "interval, and is not adjusted for.",
    "into": "The variable in which later cells find it.",
}
_DOSE = ("Dose", "An amount that may have changed it, such as hours or a price.")
_HELPERS = ("Covariates that help to predict", "They help to fill in the missing labels.")
_BY_QUESTION: dict[tuple[str, str], tuple[str, str]] = {
    ("ame", "treatment"): _DOSE,
    ("shift", "treatment"): _DOSE,
    ("dose-response", "treatment"): _DOSE,
    ("ape", "treatment"): ("Treatment", "What the rule gives out: an arm or a dose."),
    ("late", "treatment"): ("Treatment taken", "What people did, whatever they were offered."),
    ("late", "instrument"): ("Instrument", "The offer or the lottery, with two values."),
    ("quantile", "treatment"): ("Treatment", "Optional. With one, its two arms are compared."),
    ("did", "covariates"): (
        "Covariates to adjust for",
        "Trends need be parallel only given these.",
    ),
    ("did", "unit"): ("Unit", "What is followed over time. Leave it out for cross-sections."),
    ("describing", "covariates"): _HELPERS,
    (CHOOSE, "data"): ("Table of all the rows", ""),
    (CHOOSE, "outcome"): ("Outcome", "The column that the labels will go in."),
    (CHOOSE, "budget"): ("Rows to label", "How many to draw now; with costs, how much to spend."),
    (CHOOSE, "width"): ("Or the width to reach", "As many as an interval of this width needs."),
    (CHOOSE, "cost"): ("Cost of a label", "The column with each row's cost, or one number."),
}


def phrase(option: Option, *contexts: str) -> tuple[str, str]:
    """A field's label and its hint, in the first of the contexts that has its own."""
    for context in contexts:
        if (context, option.name) in _BY_QUESTION:
            return _BY_QUESTION[context, option.name]
    label = _LABELS.get(option.name) or option.name.replace("_", " ").capitalize()
    return label, _HINTS.get(option.name, option.help)
