"""Help for the terminal and the options page of the manual, both from the declarations.

Write the page again with `python -m ppci_nb.ui.grammar.help > docs/options.md`.
"""

import textwrap
from collections.abc import Iterable, Sequence

from ppci_nb.options import OPTIONS, Option
from ppci_nb.ui.grammar import vocabulary
from ppci_nb.ui.grammar.vocabulary import SUBCOMMANDS, Subcommand

MAGIC, SHELL = "%ppci", "ppci"
_WIDTH = 92
_PLACEHOLDERS = {
    "columns": "COLUMN ...",
    "terms": "TERM ...",
    "predictions": "COLUMN ...",
    "numbers": "NUMBER ...",
    "words": "WORD ...",
    "codes": "CODE ...",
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
    SHELL: "DATA is a CSV, Excel, Parquet, Stata, SPSS or SAS file, and a RESULT is a file from "
    "--save. "
    "Learners, policies and functions are "
    "given as FILE.py:NAME, which runs that file.",
}
_SHARED = (
    ("Analysis", [option for option in OPTIONS.values() if not option.advanced]),
    ("Advanced", [option for option in OPTIONS.values() if option.advanced]),
    ("Files", vocabulary.FILE_OPTIONS),
    ("After the fit", vocabulary.FOLLOW_UP_SWITCHES),
    ("Output", (*vocabulary.OUTPUT_OPTIONS, vocabulary.INTO)),
    ("For a paper", vocabulary.PAPER_OPTIONS),
)
_FILES = (
    "How a file is written is detected; these flags settle what is ambiguous. Each applies to "
    "both files where their format takes it. To tell the unlabeled file apart, put unlabeled- "
    "before the name, as in --unlabeled-sheet."
)


def help_text(program: str, words: Sequence[str] = ()) -> str:
    """Help on the subcommand that `words` name, or on the whole program."""
    named = [SUBCOMMANDS[word] for word in words[:2] if word in SUBCOMMANDS]
    parts = _about(program, named[0]) if named else _overview(program)
    if not named or named[0].estimand:
        for title, options in _SHARED:
            taken = [o for o in options if not named or o.name in named[0].options]
            parts.append(_section(title, _rows(taken, program)))
            if title == "Files":
                parts.append(_fill(_FILES, "  "))
    return "\n\n".join(part for part in parts if part) + "\n"


def _overview(program: str) -> list[str]:
    subcommands = [
        (subcommand.name, subcommand.help + _needs(subcommand))
        for subcommand in SUBCOMMANDS.values()
        if program == MAGIC or subcommand.name not in vocabulary.NOTEBOOK_ONLY
    ]
    return [
        "Estimate an effect, a mean, a quantile or a regression from labeled and unlabeled rows.",
        f"Usage: {program} SUBCOMMAND DATA --outcome COLUMN [FLAG ...]\n"
        f"       {program} SUBCOMMAND --help",
        _fill(_WORDS[program]),
        "Examples:\n" + textwrap.indent(_EXAMPLES[program], "  "),
        _section("Subcommands", subcommands),
    ]


def _needs(subcommand: Subcommand) -> str:
    flags = [option.flag for option in subcommand.own if option.required]
    return f" Needs {' and '.join(flags)}." if flags else ""


def _about(program: str, subcommand: Subcommand) -> list[str]:
    options = subcommand.options.values()
    required = [_usage(option) for option in options if option.required]
    shell = program == SHELL
    subject, ending = _SUBJECTS[subcommand.subject]
    subjects = [
        own + ending * shell for own in (subject.split() if subcommand.takes_several else [subject])
    ]
    example = [program, subcommand.name, *subjects, subcommand.example]
    return [
        _fill(f"{subcommand.title}. {subcommand.help}"),
        " ".join(["Usage:", program, subcommand.name, subcommand.subject, *required, "[FLAG ...]"]),
        "Example:\n  " + " ".join(example).format(code="mine.py:" if shell else ""),
        _section("Flags", _rows(subcommand.own if subcommand.estimand else options, program)),
    ]


def _usage(option: Option) -> str:
    word = option.name if option.choices else option.kind
    if option.kind == "text":
        word = "path" if option.name in _PATHS else "name" if option.name == "into" else "text"
    return f"{option.flag} {_PLACEHOLDERS.get(option.kind, word.upper())}".strip()


def _rows(options: Iterable[Option], program: str) -> list[tuple[str, str]]:
    rows = []
    for option in options:
        text = _meaning(option, "{}")
        if _default(option):
            text += f" [{_default(option)}]"
        if program == MAGIC or option is not vocabulary.INTO:
            rows.append((_usage(option), text))
    return rows


def _meaning(option: Option, style: str) -> str:
    choices = ", ".join(map(style.format, option.choices))
    listed = f" Choices: {choices}." if choices else ""
    return f"{option.help}{listed} {option.also}".rstrip()


def _default(option: Option) -> str:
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


def options_page() -> str:
    parts = [
        "<!-- Generated by `python -m ppci_nb.ui.grammar.help > docs/options.md`. Do not edit. -->",
        "# Options",
        "Each keyword of `ppci.estimate` is a flag of the same name in `%ppci` and in the shell,\n"
        "and a field of the form. [The notebook page](notebook.md) says how words are read.",
    ]
    for title, options in _SHARED:
        parts += [f"## {title}", *([_fill(_FILES)] if title == "Files" else []), _table(options)]
    parts.append("## Subcommands")
    for subcommand in SUBCOMMANDS.values():
        parts += [f"### `{subcommand.name}`: {subcommand.title.lower()}", subcommand.help]
        keywords = ", ".join(f"{option.keyword or option.name}=" for option in subcommand.own)
        if subcommand.estimand:
            parts.append(f"In Python: `estimand=ppci.{subcommand.estimand}({keywords})`.")
        elif subcommand.name in ("report", "compare"):
            parts.append("[Output for a paper](paper.md) has the Python calls.")
        elif subcommand.subject == "RESULT":
            parts.append(f"In Python: `result.{subcommand.name}({keywords})`.")
        if subcommand.lacks:
            flags = (f"`--{name.replace('_', '-')}`" for name in subcommand.lacks)
            parts.append(f"It takes no {' or '.join(flags)}.")
        if subcommand.own:
            parts.append(_table(subcommand.own))
    return "\n\n".join(parts) + "\n"


def _table(options: Iterable[Option]) -> str:
    lines = ["| Flag | Default | Meaning |", "|---|---|---|"]
    for option in options:
        meaning = _meaning(option, "`{}`")
        lines.append(f"| `{_usage(option)}` | {_default(option)} | {meaning} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(options_page(), end="")
