"""Run the manual's examples, and refresh or check the outputs that its pages show.

    python docs/outputs.py [PAGE ...]            rewrite the outputs and redraw the plots
    python docs/outputs.py --check [PAGE ...]    fail if an output is stale

A page's `python` blocks run in order, like the cells of a notebook. An `output` block straight
after one holds what it printed and the value of its last line. Write `output varies` where the
numbers depend on the machine, as MCMC draws do: only the words are then checked. If the last line
gives a figure and an image comes next, that image is the figure.
"""

import argparse
import ast
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```output(?P<varies> varies)?\n(?P<shown>.*?)^```\n"
    r"|\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")


@dataclass(frozen=True)
class Example:
    """One block of a page, after it has run."""

    source: re.Match[str]
    output: str
    value: Any

    @property
    def is_stale(self) -> bool:
        shown = self.source["shown"]
        return shown is not None and not agree(shown, self.output, bool(self.source["varies"]))


def has_examples(page: Path) -> bool:
    return EXAMPLE.search(page.read_text("utf-8")) is not None


def run(page: Path, names: dict[str, Any]) -> list[Example]:
    """Files that the examples write go to a folder that is then removed."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return [_run_block(source, page, names) for source in EXAMPLE.finditer(text)]


def _run_block(source: re.Match[str], page: Path, names: dict[str, Any]) -> Example:
    lines_above = source.string.count("\n", 0, source.start("code"))
    block = ast.parse("\n" * lines_above + source["code"])
    last = block.body.pop().value if isinstance(block.body[-1], ast.Expr) else None
    whole_frames = pd.option_context("display.width", 200, "display.max_columns", None)
    with redirect_stdout(io.StringIO()) as printed, whole_frames:
        exec(compile(block, page, "exec"), names)
        value = eval(compile(ast.Expression(last), page, "eval"), names) if last else None
        if value is not None and source["shown"] is not None:
            print(repr(value))
    output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())
    return Example(source, output, value)


def agree(shown: str, actual: str, varies: bool = False) -> bool:
    """Whether the words are the same, and each number within 1% or one in its last decimal."""
    old, new = NUMBER.split(shown), NUMBER.split(actual)
    if [words.split() for words in old[::2]] != [words.split() for words in new[::2]]:
        return False
    return varies or all(map(_close, old[1::2], new[1::2]))


def _close(shown: str, actual: str) -> bool:
    old, new = (Decimal(number.replace(",", "")) for number in (shown, actual))
    place = min(old.as_tuple().exponent, new.as_tuple().exponent)
    last_decimal = Decimal(10) ** place if place < 0 else 0
    return abs(old - new) <= max(last_decimal, abs(old) / 100)


def complaints(page: Path, examples: list[Example]) -> Iterator[str]:
    for example in examples:
        if example.is_stale:
            line = example.source.string.count("\n", 0, example.source.start("shown"))
            yield (
                f"{page.name}:{line} shows\n{example.source['shown']}but its code gives\n"
                f"{example.output}Run `python docs/outputs.py docs/{page.name}`, "
                "and check that the prose still matches."
            )


def refresh(page: Path, examples: list[Example]) -> None:
    text = page.read_text("utf-8")
    for example in reversed(examples):
        if example.source["shown"] is not None:
            start, end = example.source.span("shown")
            text = text[:start] + example.output + text[end:]
        elif example.source["image"] and hasattr(example.value, "savefig"):
            (page.parent / example.source["image"]).write_bytes(example.value._repr_png_()[0])
    page.write_text(text, "utf-8")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, metavar="PAGE")
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args(arguments)
    stale = []
    for page in filter(has_examples, options.pages):
        print(page.name, flush=True)
        examples = run(page.resolve(), {"__name__": __name__})
        if options.check:
            stale += complaints(page, examples)
        else:
            refresh(page, examples)
    for complaint in stale:
        print(f"\n{complaint}", file=sys.stderr)
    return 1 if stale else 0


if __name__ == "__main__":
    sys.exit(main())
