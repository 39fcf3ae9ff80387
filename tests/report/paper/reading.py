"""Tables as a reader gets them: through a Markdown parser, or out of a compiled PDF."""

import os
import shutil
import subprocess
import unicodedata

import pytest
from markdown_it import MarkdownIt


def parsed(markdown):
    """The table's rows, and the other paragraphs. Any markup but a heading's bold type fails."""
    rows, paragraphs, inside = [], [], None
    for token in MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(markdown):
        if token.type in ("tr_open", "paragraph_open"):
            inside = paragraphs if token.type == "paragraph_open" else []
            rows += [inside] * (token.type == "tr_open")
        elif token.type == "inline":
            kinds = {child.type for child in token.children}
            assert kinds <= {"text", "strong_open", "strong_close"}, token.content
            inside.append("".join(child.content for child in token.children))
    return rows, paragraphs


def number(text):
    assert "-" not in text
    if text.endswith("%"):
        return number(text[:-1]) / 100
    return float(text.replace("−", "-").replace(",", "").replace("∞", "inf"))


def pieces(text):
    return [tuple(map(number, own.strip("[]()†‡").split(", "))) for own in text.split(" ∪ ")]


def tool(name):
    if shutil.which(name) is None:
        (pytest.fail if os.environ.get("PPCI_REQUIRE_LATEX") else pytest.skip)(f"No {name} found.")
    return name


def compiled(body, folder, preamble=r"\usepackage[T1]{fontenc}\usepackage{lmodern}"):
    """The PDF's text, and TeX's log."""
    source = rf"\documentclass{{article}}{preamble}\usepackage{{booktabs,longtable}}"
    (folder / "paper.tex").write_text(
        f"{source}\n\\begin{{document}}\n{body}\n\\end{{document}}\n", "utf-8"
    )
    for _ in range(2):  # The second pass settles references, and reads any list of tables.
        command = [tool("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
        run = subprocess.run(command, cwd=folder, capture_output=True, check=False)
        log = run.stdout.decode(errors="replace")
        assert run.returncode == 0, log[-1500:]
    command = [tool("pdftotext"), "-layout", "paper.pdf", "-"]
    text = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout.decode()
    return unicodedata.normalize("NFKC", text), log
