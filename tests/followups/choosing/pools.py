"""Tables to choose from, and the labeling of what was chosen."""

import numpy as np
import pandas as pd

import ppci_nb as ppci

MEAN = {"outcome": "y", "estimand": ppci.Mean()}
ATE = {"outcome": "y", "estimand": ppci.ATE("d")}
QUICK = {"regression": "linear", "riesz": "linear"}


def trial(size=2000, seed=0, treated=0.1, sd=lambda rows: 1.0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size)})
    rows["d"] = (rng.random(size) < treated).astype(int)
    return rows.assign(y=rows.x + rows.d + sd(rows) * rng.normal(size=size))


def hidden(full, *columns):
    return full.assign(**dict.fromkeys(columns or ["y"], np.nan))


def filled(choice, full, *columns):
    table = choice.table.copy()
    for column in columns or ["y"]:
        table[column] = full[column].where(table[column].notna() | table.index.isin(choice.rows))
    return table


def waves(full, budgets, *columns, **question):
    """The last choice, and its table with the labels."""
    table = hidden(full, *columns)
    for budget in budgets:
        choice = ppci.choose(table, budget=budget, **question)
        table = filled(choice, full, *columns)
    return choice, table
