"""Help for the terminal and the magic, from the declarations."""

import textwrap
from collections.abc import Iterable, Sequence

from ppci_nb.options import OPTIONS, Option
from ppci_nb.ui.grammar import vocabulary
from ppci_nb.ui.grammar.vocabulary import Subcommand, subcommands

MAGIC, SHELL = "%ppci", "ppci"
_WIDTH = 92
_PLACEHOLDERS = {
    "columns": "COLUMN ...",
    "terms": "TERM ...",
    "predictions": "COLUMN ...",
    "numbers": "NUMBER ...",
    "words": "WORD ...",
    "texts": "TEXT ...",
    "codes": "CODE ...",
    "settings": "COLUMN=VALUES ...",
    "cost": "COLUMN",
    "pair": "LOW HIGH",
    "integer": "N",
    "level": "VALUE",
    "switch": "",
}
_SUBJECTS = {
    "DATA": ("trial", ".csv"),
    "RESULT": ("fit", ".nc"),
    "RESULT ...": ("alone predicted", ".nc"),
    "ESTIMAND DATA": ("mean posts", ".csv"),
    "CHOICE": ("choice", ""),
    "TABLE": ("study", ".parquet"),
}
_PATHS = ("html", "save", "out", "to_sheet", "path", "labels", "table", "methods", "figure")
_EXAMPLES = {
    MAGIC: """\
fit = %ppci ate trial --outcome earnings --treatment trained --unlabeled survey
%ppci ame trial.csv --outcome "weekly pay ($)" --treatment hours --covariates age educ
%ppci ape trial --outcome earnings --treatment trained --policy rule --regression model
%ppci coefficients posts --outcome shares --terms tone age --predictions tone=model_tone
%ppci plan fit
%ppci difference fit --first north --second south
%ppci compare first second --table models.tex
choice = %ppci choose mean posts --outcome polite --predictions model_says --budget 200
%ppci label choice --path polite.db
%ppci form trial

%%ppci ate trial --into fit
--outcome earnings --treatment trained
--method tmle    # a cell takes comments""",
    SHELL: """\
ppci ate trial.csv --outcome earnings --treatment trained --unlabeled survey.parquet
ppci ate trial.csv --outcome earnings --treatment trained --json --html report.html
ppci ape trial.csv --outcome earnings --treatment trained --policy rules.py:young
ppci coefficients posts.csv --outcome shares --terms "tone * age" --family poisson
ppci compare first.nc second.nc --table models.tex --figure models.pdf --figure-width 3.3
ppci choose mean posts.csv --outcome polite --budget 200 --out study.csv --to-sheet 1.xlsx
ppci collect study.csv --labels 1.xlsx""",
}
_WORDS = {
    MAGIC: "DATA, or a RESULT, is a variable or a file's path. Learners, policies and functions "
    "are given by the names of variables. Set defaults with %config PPCIMagics.folds = 10. "
    "%ppci alone opens the form.",
    SHELL: "DATA is a CSV, JSON Lines, Excel, Parquet, Stata, SPSS or SAS file, and a RESULT is a "
    "file from --save. "
    "Learners, policies and functions are "
    "given as FILE.py:NAME, which runs that file.",
}
SHARED_SECTIONS = (
    ("Analysis", [option for option in OPTIONS.values() if not option.advanced]),
    ("Advanced", [option for option in OPTIONS.values() if option.advanced]),
    ("Files", vocabulary.FILE_OPTIONS),
    ("After the fit", vocabulary.FOLLOW_UP_SWITCHES),
    ("Output", (*vocabulary.OUTPUT_OPTIONS, vocabulary.INTO)),
    ("For a paper", vocabulary.PAPER_OPTIONS),
)
ABOUT_FILES = (
    "How a file is written is detected; these flags settle what is ambiguous. Each applies to "
    "both files where their format takes it. To tell the unlabeled file apart, put unlabeled- "
    "before the name, as in --unlabeled-sheet."
)


def help_text(program: str, words: Sequence[str] = ()) -> str:
    """Help on the subcommand that `words` name, or on the whole program."""
    known = subcommands()
    named = [known[word] for word in words[:2] if word in known]
    parts = _about(program, named[0]) if named else _overview(program)
    if not named or named[0].estimand:
        for title, options in SHARED_SECTIONS:
            taken = list(options)
            if named:
                taken = [named[0].offered(o) for o in options if o.name in named[0].options]
            parts.append(_section(title, _rows(taken, program)))
            if title == "Files":
                parts.append(_fill(ABOUT_FILES, "  "))
    return "\n\n".join(part for part in parts if part) + "\n"


def _overview(program: str) -> list[str]:
    rows = [
        (subcommand.name, subcommand.help + _needs(subcommand))
        for subcommand in subcommands().values()
        if program == MAGIC or subcommand.name not in vocabulary.NOTEBOOK_ONLY
    ]
    return [
        "Estimate an effect, a mean, a quantile or a regression from labeled and unlabeled rows.",
        f"Usage: {program} SUBCOMMAND DATA --outcome COLUMN [FLAG ...]\n"
        f"       {program} SUBCOMMAND --help",
        _fill(_WORDS[program]),
        "Examples:\n" + textwrap.indent(_EXAMPLES[program], "  "),
        _section("Subcommands", rows),
    ]


def _needs(subcommand: Subcommand) -> str:
    flags = [option.flag for option in subcommand.flags if option.required]
    return f" Needs {' and '.join(flags)}." if flags else ""


def _about(program: str, subcommand: Subcommand) -> list[str]:
    options = subcommand.options.values()
    required = [usage_of(option) for option in options if option.required]
    shell = program == SHELL
    subject, ending = _SUBJECTS[subcommand.subject]
    subjects = subject.split() if subcommand.takes_several else [subject]
    if shell:
        subjects = [name + ending for name in subjects]
    example = [program, subcommand.name, *subjects, subcommand.example]
    heading = "Example"
    if shell and subcommand.after:
        heading = "Example, on the line that fits, since a saved result lacks the rows for this"
        example = [program, subcommand.after, subcommand.example]
    return [
        _fill(f"{subcommand.title}. {subcommand.help}"),
        " ".join(["Usage:", program, subcommand.name, subcommand.subject, *required, "[FLAG ...]"]),
        f"{heading}:\n  " + " ".join(example).replace("{code}", "mine.py:" if shell else ""),
        _section("Flags", _rows(subcommand.flags if subcommand.estimand else options, program)),
    ]


def usage_of(option: Option) -> str:
    word = option.name if option.choices else option.kind
    if option.kind == "text":
        word = "path" if option.name in _PATHS else "name" if option.name == "into" else "text"
    return f"{option.flag} {_PLACEHOLDERS.get(option.kind, word.upper())}".strip()


def _rows(options: Iterable[Option], program: str) -> list[tuple[str, str]]:
    rows = []
    for option in options:
        text = meaning_of(option, "{}")
        if default_of(option):
            text += f" [{default_of(option)}]"
        if program == MAGIC or option is not vocabulary.INTO:
            rows.append((usage_of(option), text))
    return rows


def meaning_of(option: Option, style: str) -> str:
    choices = ", ".join(map(style.format, option.choices))
    listed = f" Choices: {choices}." if choices else ""
    return f"{option.help}{listed} {option.also}".rstrip()


def default_of(option: Option) -> str:
    if option.required:
        return "required"
    return "" if option.default is None or option.kind == "switch" else str(option.default)


def _section(title: str, rows: Sequence[tuple[str, str]]) -> str:
    if not rows:
        return ""
    column = max(len(name) for name, _ in rows) + 4
    lines = [f"  {name}".ljust(column) + _fill(text, " " * column)[column:] for name, text in rows]
    return "\n".join([f"{title}:", *lines])


def _fill(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
