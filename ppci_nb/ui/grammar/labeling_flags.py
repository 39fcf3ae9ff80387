"""The flags of `choose`, `label` and `collect`."""

from ppci_nb.options import Option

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
CHOOSE = (
    Option("budget", None, "number", "How many rows to label now; with costs, how much to spend."),
    Option("width", None, "number", "Draw as many as an interval of this width needs."),
    Option("sd", None, "number", "A guess at the outcome's noise, before there are any labels."),
    *_DESIGN,
)
CHOOSE_FILES = (
    Option("out", None, "text", "Write the table with label_chance to this .parquet or .csv file."),
    Option("to_sheet", None, "text", "Write the rows to fill in to this new .xlsx or .csv file."),
    _SHOW,
)
LABEL = (
    Option("path", "labels.db", "text", "The file that holds the labels."),
    Option("batch", None, "number", "How many rows, or how much cost, between estimates."),
    Option("budget", None, "number", "Offer no further batch once this much is drawn in all."),
    Option("width", None, "number", "The width of the interval to aim for."),
    Option("answers", None, "words", "What a label is: yes-no, number, or each of its classes."),
    _SHOW,
)
LABEL_A_TABLE = (*LABEL, *_DESIGN)
COLLECT = (
    Option(
        "labels", None, "text", "The filled-in sheet, or the file that label keeps.", required=True
    ),
    Option("out", None, "text", "Where to write the table. In the shell, by default over itself."),
)
