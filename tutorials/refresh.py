"""Execute tutorials in place, keeping only outputs that read well with no kernel.

Run as `python tutorials/refresh.py [NOTEBOOK ...]`; by default it takes them all.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

WIDGET = "application/vnd.jupyter.widget-view+json"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    ).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if _is_static(output)]
            for output in cell.outputs:
                # A plot comes both as a PNG and inside HTML, which viewers may strip of images.
                if "image/png" in output.get("data", {}):
                    output.data.pop("text/html", None)
                # A warning names a file on this machine, and usually means that the prose is stale.
                if output.get("name") == "stderr":
                    print(f"{path.name} wrote to standard error:\n{output.text}", file=sys.stderr)
    nbformat.write(notebook, path)


def _is_static(output: nbformat.NotebookNode) -> bool:
    """False for the form, for progress bars, and for outputs that the form has yet to fill."""
    if output.output_type == "stream":
        return True
    return WIDGET not in output.data and any(output.data.values())


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(Path(name).name, flush=True)
        refresh(Path(name))
