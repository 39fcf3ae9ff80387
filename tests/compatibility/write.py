"""Writes what a released commit leaves behind: its files, what it showed of them, its interface.

    mkdir /tmp/release && git archive COMMIT ppci_nb docs | tar -x -C /tmp/release
    PYTHONPATH=/tmp/release python tests/compatibility/write.py tests/compatibility/COMMIT

Run it once for each release, and never write a folder again: every later release must open it.
It runs under every release, so it asks for a feature before it uses one.
"""

import csv
import inspect
import json
import pickle
import re
import sys
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import ppci_nb as ppci

QUICK = {"outcome": "y", "regression": "linear", "riesz": "linear", "folds": 2}


def people(size=300):
    rng = np.random.default_rng(size)
    rows = pd.DataFrame({"x": rng.normal(size=size), "side": rng.choice(["east", "west"], size)})
    rows["d"] = (rng.random(size) < 0.5 + 0.2 * np.tanh(rows.x)).astype(int)
    return rows.assign(y=3 + rows.x + rows.d + rng.normal(size=size))


def noise(size=300):
    return np.random.default_rng(0).normal(size=size)


def calls():
    """The table and the keywords of each saved result."""
    rows, ate = people(), {"estimand": ppci.ATE("d")}
    pool = people(500).drop(columns="y")
    dosed = rows.assign(d=rows.x / 2 + noise())
    guessed = rows.assign(guess=rows.y + noise(), y=rows.y.where(rows.index < 150))
    yield "ate-groups", rows, ate | {"unlabeled": pool, "by": "side", "repeats": 2}
    yield "att-tmle", rows, {"estimand": ppci.ATT("d"), "method": "tmle"}
    yield "mean-predictions", guessed, {"estimand": ppci.Mean(), "predictions": "guess"}
    yield "ame", dosed, {"estimand": ppci.AME("d")}
    yield "ape", rows, {"estimand": ppci.APE("d", lambda table: table.x > 0)}
    yield "warned", people(60).assign(d=lambda table: 1 * (table.x > 0)), ate
    yield "draws", people(120), ate | {"regression": ppci.Bayes(draws=20, warmup=50, chains=2)}
    if not hasattr(ppci, "Coefficients"):
        return
    yield "lift", rows, {"estimand": ppci.ATE("d", scale="lift")}
    yield "outcomes", rows.assign(rare=1 * (rows.y > 6)), ate | {"outcome": ["y", "rare"]}
    copied = pd.concat([guessed[:80], guessed[:80], guessed[150:].assign(side="north")[:12]])
    yield "copies-unseen", pd.concat([copied, guessed[162:]]), ate | {"predictions": "guess"}
    coded = rows.assign(guess=rows.d ^ (noise() > 1), d=rows.d.where(rows.index < 150))
    terms = {"estimand": ppci.Coefficients("d + x"), "predictions": {"d": "guess"}}
    yield "coefficients", coded, terms
    yield "quantile", guessed, {"estimand": ppci.Quantile([0.25, 0.5]), "predictions": "guess"}
    offered = rows.assign(offer=rows.d, d=rows.d * (noise() < 0.7))
    yield "late", offered, {"estimand": ppci.LATE("d", "offer")}
    yield "dose-response", dosed, {"estimand": ppci.DoseResponse("d", (-1, 1), 3)}
    panel = rows.rename_axis("unit").reset_index().merge(pd.Series(range(3), name="year"), "cross")
    panel["start"] = np.where(panel.pop("d") == 1, 2, np.nan)
    panel["y"] += (panel.year >= panel.start) + noise(900)
    yield "did", panel, {"estimand": ppci.DiD("start", "year", "unit")}


def as_json(value):
    if isinstance(value, pd.DataFrame):
        return {str(name): as_json(column.tolist()) for name, column in value.reset_index().items()}
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def shown(result):
    """What a result shows, but for prose that a later release may put in other words."""
    found = result.to_dict()
    found["checks"] = {check["title"]: check["verdict"] for check in found["checks"]}
    found["diagnostics"] = result.diagnostics
    found["frames"] = {
        name: getattr(result, name) for name in ("table", "covariance") if hasattr(result, name)
    }
    found["frames"] |= {"summary": result.summary(), "groups": result.groups}
    found["plots"] = dict.fromkeys(import_module("ppci_nb.report.topics").plots(result._records))
    for name, ask in ("sensitivity", result.sensitivity), ("plan", lambda: result.plan(2000)):
        try:
            found[name] = ask().to_dict()
        except ppci.InputError:
            found[name] = "refused"
    return as_json(found)


def write_results(folder):
    for name, data, options in calls():
        result = ppci.estimate(data, **QUICK | options)
        result.save(folder / f"{name}.nc")
        write_json(folder / f"{name}.json", shown(ppci.load(folder / f"{name}.nc")))
        if name == "warned":
            (folder / "warned.pickle").write_bytes(pickle.dumps(result))


def posts():
    return pd.DataFrame({"text": [f"message {n}" for n in range(40)], "size": np.arange(40) / 8})


def write_labels(folder):
    """A label store and two sheets. The label of a row is its position, modulo three."""
    question = {"outcome": "y", "estimand": ppci.Mean()}
    widget = ppci.label(posts(), path=folder / "labels.db", batch=10, **question)
    widget.send = lambda message: None
    for action in ("answer", "answer", "skip", "answer", "undo", "answer", "answer"):
        key, after = widget._screen["task"]["key"], widget._screen["batches"]
        message = {"action": action, "tab": "a", "task": key, "after": after}
        widget._receive(message | {"value": str(key["place"] % 3)})
    choice = ppci.choose(posts(), budget=10, **question)
    choice.table.to_csv(folder / "chosen.csv", index=False)
    choice.to_sheet(folder / "sheet.csv")
    choice.to_sheet(folder / "sheet.xlsx")
    with (folder / "sheet.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    labels = [int(row[header.index("text")].split()[1]) % 3 for row in rows]
    with (folder / "sheet.csv").open("w", encoding="utf-8-sig", newline="") as file:
        filled = ([*row[:-1], label] for row, label in zip(rows, labels, strict=True))
        csv.writer(file).writerows([header, *filled])
    book = openpyxl.load_workbook(folder / "sheet.xlsx")
    for row, label in zip(book.active.iter_rows(min_row=2), labels, strict=True):
        row[-1].value = label
    book.save(folder / "sheet.xlsx")
    write_json(folder / "collected.json", collected(folder))


def collected(folder):
    chosen = pd.read_csv(folder / "chosen.csv")
    tables = {"labels.db": posts(), "sheet.csv": chosen, "sheet.xlsx": chosen}
    return {name: as_json(ppci.collect(table, folder / name)) for name, table in tables.items()}


def signature(function):
    """By parameter: how it may be passed, and its default if that is a plain value."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # An exception that adds nothing to Python's.
        return {}
    found = {}
    for parameter in parameters:
        default = "required" if parameter.default is parameter.empty else "optional"
        if isinstance(parameter.default, str | int | float):
            default = repr(parameter.default)
        found[parameter.name] = f"{parameter.kind.name} {default}"
    return found


def public_names():
    found = {name: getattr(ppci, name) for name in ppci.__all__}
    for module in ("datasets", "dictionaries", "losses"):
        names = vars(getattr(ppci, module))
        found |= {f"{module}.{name}": names[name] for name in names["__all__"]}
    return found


def returned_objects():
    result = ppci.estimate(people(), estimand=ppci.ATE("d"), **QUICK | {"regression": "auto"})
    found = {
        "Result": result,
        "Sensitivity": result.sensitivity(),
        "Plan": result.plan(1000),
        "RieszRegression": ppci.RieszRegression(ppci.ATE("d")).fit(people().drop(columns="y")),
        "File": ppci.File("table.csv"),
        "Example": ppci.datasets.simulate(n=50, m=50),
    }
    if hasattr(ppci, "compare"):
        found |= {
            "Comparison": ppci.compare({"a": result, "b": result}),
            "Combination": result.combine(lambda estimates: estimates[0]),
            "Variation": result.projection(),
            "Policy": result.learn_policy(depth=1),
            "Choice": ppci.choose(posts(), budget=10, outcome="y", estimand=ppci.Mean()),
        }
    return found


def grammar(module):
    return import_module(f"ppci_nb.{'ui.' if hasattr(ppci, 'choose') else ''}grammar.{module}")


def commands():
    """The options, by subcommand and then by flag."""
    words = grammar("vocabulary")
    found = dict(words.SUBCOMMANDS)
    for task in getattr(words, "TASK_FLAGS", ()):
        for name, estimand in words.ESTIMANDS.items():
            found[f"{task} {name}"] = words.for_task(task, estimand)
    return {
        name: {option.flag: option for option in command.options.values()}
        for name, command in found.items()
    }


def interface(manual):
    """Of a returned object, only what the release's manual names is public."""
    text = " ".join(page.read_text() for page in manual.glob("*.[mr][ds]*"))
    named = set(re.findall(r"(?:`|\w\.|\)\.|members: |, )(\w+)(?=[`(,\n])", text))
    signatures = {
        name: signature(value) if callable(value) else {}
        for name, value in public_names().items()
        if name not in ("Result", "Choice")
    }
    attributes, keys = {}, {}
    for kind, value in returned_objects().items():
        listed = value.__doc__.partition("Attributes:")[2]
        fitted = re.findall(r"\w+_\b", text + value.__doc__)
        documented = {*named, *fitted, *re.findall(r"(\w+)[,:] ", listed)}
        attributes[kind] = [name for name in dir(value) if name[0] != "_" and name in documented]
        for name in attributes[kind]:
            if inspect.isfunction(getattr(type(value), name, None)):
                signatures[f"{kind}.{name}"] = signature(getattr(value, name))
        if hasattr(value, "to_dict"):
            keys[kind] = list(value.to_dict())
    parser = grammar("parser")
    flags = {
        name: {
            flag: [parser.most_words(option), option.required, list(option.choices or ())]
            for flag, option in options.items()
        }
        for name, options in commands().items()
    }
    # Most flags are the same in most commands, so each form of one is written once.
    by_flag = {}
    for name, options in flags.items():
        for flag, form in options.items():
            by_flag.setdefault(json.dumps([flag, *form]), []).append(name)
    return {
        "signatures": signatures,
        "attributes": attributes,
        "keys": keys,
        "flags": {form: ", ".join(names) for form, names in by_flag.items()},
    }


def write_json(path, content):
    """A line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppci.PPCIWarning)
    folder = Path(sys.argv[1])
    folder.mkdir()
    write_json(folder / "interface.json", interface(Path(ppci.__file__).parents[1] / "docs"))
    if hasattr(ppci, "label"):
        write_labels(folder)
    write_results(folder)
