"""CPU time and peak memory: of large tables, of costly calls, and of the tutorials."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.special import expit

import ppci_nb as ppci
from benchmarks.designs import EFFECT, MEAN, Frame, documents, experiments, hide, normals
from benchmarks.harness import Cost, Rows, Run, figure
from benchmarks.pages import ROOT

PAGE = "speed.md"
FILE_ROWS, DISTINCT_FILES = 1_000_000, 20

Call = Callable[[], object]


def hardware() -> str:
    cpu = Path("/proc/cpuinfo")
    model = cpu.exists() and re.search(r"model name\s*: (.*)", cpu.read_text())
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("NumPy", "pandas"))
    processor = model[1] if model else platform.machine()
    return f"{processor}, {platform.system()}, Python {platform.python_version()}, {versions}."


def _write_pool(path: Path, rows: int) -> Path:
    """A text file or a Parquet folder. Its later files are links to earlier ones, to save disk."""
    size = min(rows, FILE_ROWS)

    def part(number: int) -> pa.Table:
        return pa.table(normals(np.random.default_rng(2 + number), size, 6))

    if path.suffix == ".csv":
        with pa.csv.CSVWriter(path, part(0).schema) as writer:
            for number in range(rows // size):
                writer.write(part(number))
        return path
    path.mkdir()
    for number in range(rows // size):
        file = path / f"part-{number}.parquet"
        if number < DISTINCT_FILES:
            pa.parquet.write_table(part(number), file, use_dictionary=False)
        else:
            file.hardlink_to(path / f"part-{number % DISTINCT_FILES}.parquet")
    return path


def _stream(pool: Any, is_dask: bool) -> Call:
    rng = np.random.default_rng(1)
    z = normals(rng, 1000, 6)
    d = rng.binomial(1, expit(0.5 * z.x1 - 0.5 * z.x2))
    labeled = z.assign(d=d, y=np.sin(z.x1) + z.x2 + d * (1 + z.x3) + rng.normal(size=1000))
    if is_dask:
        import dask.dataframe

        pool = dask.dataframe.read_parquet(pool)
    return partial(ppci.estimate, labeled, pool, **EFFECT)


@figure(PAGE)
def large_tables(run: Run) -> Rows:
    rows = []
    for millions, source in [(2, "Parquet"), (100, "Parquet"), (10, "Dask"), (10, "CSV")]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pool.csv" if source == "CSV" else "pool")
            _write_pool(path, run.size(millions * 10**6))
            (own,) = run.costs(partial(_stream, path, source == "Dask"))
        rows.append({"Unlabeled rows": f"{millions} million", "Source": source} | own.cells())
    run.headline["large"] = rows[1]
    return rows


def mixed_table(rows: int, columns: int, levels: Sequence[int], seed: int = 0) -> Frame:
    """`columns` numbers, amounts, counts and flags, and a category for each entry of `levels`.

    Every column confounds a little, so a fit cannot save time by ignoring some and stay right.
    """
    rng = np.random.default_rng(seed)
    table, signals = {}, []
    factor = rng.standard_normal(rows)
    for j in range(columns):
        signal = values = 0.4 * factor + np.sqrt(0.84) * rng.standard_normal(rows)
        kind = ("number", "amount", "count", "flag", "number")[j % 5]
        if kind == "amount":
            values = np.exp(8 + signal)
        elif kind == "count":
            values = rng.poisson(2 * np.exp(signal / 2))
            signal = np.sqrt(values) - 1.3
        elif kind == "flag":
            values = signal > 0.5
            signal = 2.0 * values - 0.6
        if j % 10 in (4, 6):
            gap = rng.random(rows) < 0.1
            values, signal = np.where(gap, np.nan, values), np.where(gap, 0, signal)
        table[f"{kind}{j}"] = values
        signals.append(signal)
    by_level = np.zeros(rows)
    for j, count in enumerate(levels):
        codes = rng.integers(count, size=rows)
        table[f"category{j}"] = np.char.add("c", codes.astype(str))
        by_level += rng.standard_normal(count)[codes] / np.sqrt(len(levels))

    x = np.array(signals)
    # Signs alternate, or the shared factor would make this sum grow with the columns.
    diffuse = (-1.0) ** np.arange(columns) @ x / np.sqrt(columns)
    curved = np.sin(1.5 * x[0]) + np.maximum(x[1], 0) + x[2] * x[3] + 0.5 * x[0] * x[4]
    confounder = curved + 0.7 * (diffuse + by_level)
    d = rng.binomial(1, 0.05 + 0.9 * expit(0.5 * confounder - 0.5))
    y = confounder + d * (1 + 0.5 * x[0]) + rng.standard_normal(rows)
    return Frame(table | {"d": d, "y": y})


def bent_table(rows: int = 4802, columns: int = 55, terms: int = 30, seed: int = 0) -> Frame:
    """Mixed columns and three categories, with many real curves, steps and products to find."""
    table, rng = mixed_table(rows, columns, [6, 16, 5], seed), np.random.default_rng([seed, 1])
    ranks = table.iloc[:, :columns].astype(float).rank(pct=True).fillna(0.5).to_numpy().T
    x = (ranks - 0.5) * 12**0.5
    shapes = (
        lambda a, b: a**2,
        lambda a, b: a**3,
        lambda a, b: 1.0 * (a > rng.uniform(-1, 1)),
        lambda a, b: np.abs(a - rng.uniform(-1, 1)),
        lambda a, b: a * b,
        lambda a, b: (a > 0) * b,
    )

    def blend(count: int) -> np.ndarray:
        parts = [shapes[k % 6](*x[rng.choice(20, 2, replace=False)]) for k in range(count)]
        return sum(rng.uniform(0.3, 1) * (p - p.mean()) / (p.std() or 1) for p in parts)

    confounder = blend(terms // 2)
    d = rng.binomial(1, 0.05 + 0.9 * expit(0.3 * confounder - 1))
    y = confounder + blend(terms // 3) + d * (1 + blend(terms // 6)) + rng.normal(size=rows)
    return table.assign(d=d, y=y)


def _effect(rows: int = 5000, columns: int = 10, levels: int = 20, **options: Any) -> Call:
    return partial(ppci.estimate, mixed_table(rows, columns, [levels]), **EFFECT | options)


def _quantiles(rows: int, count: int) -> Call:
    return _effect(rows, estimand=ppci.Quantile(np.linspace(0.1, 0.9, count), "d"))


def _outcomes(rows: int, count: int) -> Call:
    table, rng = mixed_table(rows, 10, [20]), np.random.default_rng(0)
    more = {f"y{j}": table.y + rng.normal(size=rows) for j in range(count)}
    table = table.drop(columns="y").assign(**more)
    return partial(ppci.estimate, table, outcome=list(more), estimand=ppci.ATE("d"))


def _periods(size: int, count: int) -> Call:
    rng = np.random.default_rng(0)
    units = normals(rng, size, 2).assign(unit=range(size))
    units["start"] = rng.choice([0, 0, *np.linspace(2, count, 4).astype(int)], size)
    rows = units.merge(Frame({"time": range(1, count + 1)}), how="cross")
    is_treated = (rows.start > 0) & (rows.time >= rows.start)
    rows["y"] = rows.x1 * rows.time / count + is_treated + rng.normal(size=len(rows))
    return partial(ppci.estimate, rows, outcome="y", estimand=ppci.DiD("start", "time", "unit"))


def _slices(size: int, levels: int, labeled: float, **options: Any) -> Call:
    rng = np.random.default_rng(0)
    item, level = np.divmod(np.arange(size), levels)
    y = rng.normal(size=levels)[level] + rng.normal(size=size)
    rows = Frame({"item": item, "level": level, "y": y, "guess": y + rng.normal(size=size)})
    rows = hide(rows, rng.random(size) < max(labeled, 300 / size))
    return partial(ppci.estimate, rows, **documents.JUDGED | options)


def _texts(size: int) -> Call:
    """Halves of different tweets are joined, so that no two texts are alike."""
    every, rng = documents.tweets(), np.random.default_rng(0)
    first, second = (every.iloc[rng.integers(len(every), size=size)] for _ in range(2))
    text = first.text.str[:70].to_numpy() + second.text.str[-70:].to_numpy()
    rows = Frame({"text": text, "y": first.android.to_numpy()})
    rows = hide(rows, rows.index < max(size / 50, 100))
    return partial(ppci.estimate, rows, predictions="text", **MEAN)


def _authors(size: int) -> Call:
    rows = documents.authors(np.random.default_rng(0), size, size // 20, 0.06)
    return partial(ppci.estimate, rows, predictions="y_hat", **documents.WITHIN)


def _looks(size: int) -> Call:
    rows = experiments.experiment(np.random.default_rng(0), size).reset_index()
    known = {"covariates": ["before", "other"], "propensity": 0.5}
    return partial(ppci.monitor, rows, time="index", planned=size, **known, **EFFECT)


def _survival(size: int) -> Call:
    rows = experiments.followed(np.random.default_rng(0), size)
    estimand = ppci.Survival("d", event="died", at=1)
    return partial(ppci.estimate, rows, outcome="time", estimand=estimand)


@figure(PAGE)
def costly_calls(run: Run) -> Rows:
    few, small, large, million = map(run.size, (2000, 5000, 100_000, 1_000_000))

    def many(count: int) -> int:
        return max(count // 10, 3) if run.is_quick else count

    board = {"estimand": ppci.Ranking("level", "item")}
    jobs = {
        "An effect: 5,000 labels, 11 mixed columns": partial(_effect, small),
        "50,000 labels": partial(_effect, run.size(50_000)),
        "100 columns": partial(_effect, small, columns=many(100)),
        "50 groups": partial(_effect, small, levels=many(50), by="category0"),
        "2,000 labels, 20 outcomes": partial(_outcomes, few, many(20)),
        "2,000 labels, 30 quantile effects": partial(_quantiles, few, many(30)),
        "2,000 labels, posterior draws": partial(_effect, few, regression="bayes"),
        "`DiD`: 2,000 units, 60 periods": partial(_periods, few, many(60)),
        "`Survival`: 100,000 rows": partial(_survival, large),
        "20 looks at a million rows": partial(_looks, million),
        "A million rows in 2,000 slices": partial(_slices, million, many(2000), 0.02, by="level"),
        "`Ranking`: 100 systems, 1,000 items": partial(_slices, large, many(100), 0.05, **board),
        "100,000 short texts": partial(_texts, large),
        "A million rows, 50,000 fixed effects, 6% labeled": partial(_authors, million),
    }
    costs = run.costs(*jobs.values())
    rows = [{"Call": name} | own.cells() for name, own in zip(jobs, costs, strict=True)]
    run.headline["effect"] = rows[0]
    return rows


FIRST_CELL = """
import ppci_nb as ppci
pupils = ppci.datasets.star().data
ppci.estimate(pupils, outcome="score", estimand=ppci.ATE("small_class"), predictions="early_score")
"""
LAST_CELL = """
def _report():
    import json, os
    seconds = sum(os.times()[:4])
    from benchmarks.harness import peak_megabytes
    with open({path!r}, "w") as file:
        json.dump([seconds, peak_megabytes()], file)
_report()
"""


def _notebook_cost(notebook: Any) -> Cost:
    """Of its kernel, started as Binder does, in a copy of the tutorials' folder."""
    import nbformat

    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "tutorials", folder, dirs_exist_ok=True)
        path, report = Path(folder, "timed.ipynb"), Path(folder, "cost.json")
        notebook.cells.append(nbformat.v4.new_code_cell(LAST_CELL.format(path=str(report))))
        nbformat.write(notebook, path)
        paths = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        execute = ["-m", "nbconvert", "--execute", "--inplace", "--log-level=ERROR", path]
        environment = os.environ | {"PATH": paths, "PYTHONPATH": str(ROOT)}
        subprocess.run(
            [ROOT / "binder/start", sys.executable, *execute], env=environment, check=True
        )
        return Cost(*json.loads(report.read_text()))


@figure(PAGE)
def tutorials(run: Run) -> Rows:
    import nbformat

    run.is_timed = True
    first = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(FIRST_CELL)])
    notebooks = {"The README's example": first}
    # `make tutorials` shows that they run, so a quick run leaves them out.
    paths = [] if run.is_quick else (ROOT / "tutorials").glob("*.ipynb")
    for path in sorted(paths, key=lambda path: path.name.partition("-")[0].zfill(9)):
        notebooks[path.stem] = nbformat.read(path, as_version=4)
    return [{"Notebook": name} | _notebook_cost(own).cells() for name, own in notebooks.items()]
