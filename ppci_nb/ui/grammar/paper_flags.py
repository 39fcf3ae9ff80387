"""The flags that write a table, a methods text or a figure for a paper."""

from ppci_nb.options import Option

TABLE = (
    Option("table", None, "text", "Write a table for a paper to this .tex or .md file."),
    Option("caption", None, "text", "That table's caption, as plain text."),
    Option("table_label", None, "text", "The key of a LaTeX table, such as tab:effects."),
    Option("digits", None, "integer", "Its decimals. By default they follow the standard error."),
)
FIGURE = (
    Option("figure", None, "text", "Write a plot to this .pdf, .svg or .png file."),
    Option("figure_width", None, "number", "Its width in inches, such as 3.3 for one column."),
)
OF_A_RESULT = (
    *TABLE,
    Option("methods", None, "text", "Write what was done to this .txt, .md or .tex file."),
    *FIGURE,
    Option("plot", "estimate", "text", "The kind of plot for --figure, as in result.plot."),
)
NAMES = Option(
    "names", None, "words", "A name for each result. By default, its variable's or its file's."
)
