"""What a fresh kernel costs: the first result, and each tutorial.

    python -m benchmarks.kernels first
    python -m benchmarks.kernels tutorials [NUMBER ...] [--cells]

Peak memory is read from Linux's /proc.
"""

import argparse
import re
import shutil
import statistics
import tempfile
from pathlib import Path

import nbformat
import psutil
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

TUTORIALS = Path(__file__).parents[1] / "tutorials"
FIRST_CELLS = {
    "import pandas": "import pandas",
    "the README's example, with its report": """
import ppci_nb as ppci
pupils = ppci.datasets.star().data
ppci.estimate(pupils, outcome="score", estimand=ppci.ATE("small_class"), predictions="early_score")
""",
    "the same by the magic": """
import ppci_nb as ppci
pupils = ppci.datasets.star().data
%load_ext ppci_nb
%ppci ate pupils --outcome score --treatment small_class --predictions early_score
""",
    "the 401(k) example": """
import ppci_nb as ppci
study = ppci.datasets.pension()
ppci.estimate(study.data, study.unlabeled, outcome="net_assets", estimand=ppci.ATE("eligible"))
""",
}


def costs(notebook: nbformat.NotebookNode) -> list[tuple[float, float]]:
    """After each cell: the kernel's CPU seconds since it was ready, and its peak MB."""
    found: list[tuple[float, float]] = []

    def record(**_: object) -> None:
        kernel = psutil.Process(client.km.provisioner.pid)
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{kernel.pid}/status").read_text())
        found.append((sum(kernel.cpu_times()[:4]), int(peak[1]) / 1024))

    notebook.cells.insert(0, new_code_cell("pass"))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(TUTORIALS, folder, dirs_exist_ok=True)
        resources = {"metadata": {"path": folder}}
        client = NotebookClient(notebook, on_cell_executed=record, resources=resources)
        client.execute()
    return [(seconds - found[0][0], peak) for seconds, peak in found[1:]]


def first() -> None:
    for name, code in FIRST_CELLS.items():
        runs = [costs(new_notebook(cells=[new_code_cell(code)]))[-1][0] for _ in range(3)]
        print(f"{name}: {statistics.median(runs):.2f} CPU seconds")


def tutorials(numbers: list[int], by_cell: bool) -> None:
    paths = {int(path.name.split("-")[0]): path for path in TUTORIALS.glob("*.ipynb")}
    for number in numbers or sorted(paths):
        found = costs(nbformat.read(paths[number], as_version=4))
        for seconds, peak in found if by_cell else found[-1:]:
            print(f"Tutorial {number}: {seconds:.0f} CPU seconds, {peak:.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["first", "tutorials"])
    parser.add_argument("numbers", nargs="*", type=int)
    parser.add_argument("--cells", action="store_true")
    asked = parser.parse_args()
    if asked.what == "first":
        first()
    else:
        tutorials(asked.numbers, asked.cells)


if __name__ == "__main__":
    main()
