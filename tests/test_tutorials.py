"""The tutorials as they are stored. `make tutorials` executes them."""

import ast
import re
from pathlib import Path

import nbformat
import pytest
from IPython.core.inputtransformer2 import TransformerManager

import ppci_nb as ppci

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = ROOT / "tutorials"
INDEX = TUTORIALS / "README.md"
NOTEBOOKS = sorted(TUTORIALS.glob("*.ipynb"), key=lambda path: int(path.name.split("-")[0]))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path, kind):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == kind]


def syntax(path):
    for cell in cells(path, "code"):
        yield from ast.walk(ast.parse(TransformerManager().transform_cell(cell.source)))


def imports(path):
    for node in syntax(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def links(path):
    if path == INDEX:
        prose = path.read_text(encoding="utf-8")
    else:
        prose = "\n".join(cell.source for cell in cells(path, "markdown"))
    return re.findall(r"""(?:\]\(|\b(?:src|href)=")([^)"]+)""", prose)


def test_the_index_lists_every_tutorial_in_order():
    listed = [link for link in links(INDEX) if link.endswith(".ipynb")]
    assert listed == [path.name for path in NOTEBOOKS]


@pytest.mark.parametrize("path", [INDEX, *NOTEBOOKS], ids=lambda path: path.stem)
def test_every_link_works_in_jupyterlab_and_on_the_site(path):
    assert links(path)
    for link in links(path):
        # JupyterLab keeps a heading's capitals in its anchor, and the site does not.
        assert "#" not in link
        target = (TUTORIALS / link).resolve()
        assert target.is_file(), link
        assert target.suffix in {".md", ".ipynb", ".png"}, link
        assert target.relative_to(ROOT).parts[0] in {"docs", "tutorials"}, link


@each_notebook
def test_a_tutorial_is_stored_as_one_clean_run(path):
    code = cells(path, "code")
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell.outputs]
    assert outputs
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    assert not [cell for cell in code if "execution" in cell.metadata]
    stored = path.read_text(encoding="utf-8")
    assert not re.findall(
        r"jupyter\.widget|site-packages|ipykernel_\d|[ \"']/(?:tmp|home)/", stored
    )
    assert len(stored) < 1_000_000


@each_notebook
def test_a_tutorial_uses_only_the_public_interface(path):
    assert not [name for name in imports(path) if name.startswith("ppci_nb.")]
    attributes = [node for node in syntax(path) if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if ast.unparse(node.value) == "ppci"}
    assert used <= {*ppci.__all__, "datasets", "dictionaries", "losses"}
    assert not [node.attr for node in attributes if node.attr.startswith("_")]


@each_notebook
def test_markdown_outputs_keep_their_tables_on_the_site(path):
    outputs = [output for cell in cells(path, "code") for output in cell.outputs]
    if any("text/markdown" in output.get("data", {}) for output in outputs):
        settings = nbformat.read(path, as_version=4).metadata
        assert settings["mystnb"]["render_markdown_format"] == "myst"  # The default has no tables.
