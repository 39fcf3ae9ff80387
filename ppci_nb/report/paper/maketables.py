"""A result as the package maketables reads a model, so that it can stand beside other packages'."""

from typing import Any

import pandas as pd

from ppci_nb.report import table
from ppci_nb.report.paper.facts import Facts

LABELS = {"n_labeled": "Labeled rows", "n_clusters": "Clusters", "n_warnings": "Warnings"}


def coefficients(facts: Facts) -> pd.DataFrame:
    """With the names that pyfixest and statsmodels give to the same terms."""
    rows = facts.rows
    found = {"b": rows["estimate"], "se": rows["se"], "p": rows["p_value"]}
    found["t"] = (rows["estimate"] - facts.overview["null"] * rows["is_leading"]) / rows["se"]
    level = f"ci{100 * facts.overview['level']:.0f}"
    found |= {f"{level}l": rows["low"], f"{level}u": rows["high"]}
    names = pd.Series(table.row_names(rows), name="Coefficient")
    if facts.prose.is_regression:
        names = names.str.replace(r"\[(?!\d+\])", "[T.", regex=True)
    return pd.DataFrame(found).set_axis(pd.Index(names))


def statistics(facts: Facts) -> dict[str, Any]:
    """None where one does not apply. A table must not hide that a fit gave warnings."""
    overview = facts.overview
    return {
        "N": overview["n_labeled"] + overview["n_unlabeled"],
        "n_labeled": overview["n_labeled"],
        "n_clusters": facts.procedure.clusters,
        "se_type": f"by: {facts.procedure.cluster}" if facts.procedure.cluster else "hetero",
        "n_warnings": len(facts.warnings) or None,
    }


def variance(facts: Facts) -> dict[str, Any]:
    cluster = facts.procedure.cluster
    return {"vcov_type": "CRV" if cluster else "hetero", "clustervar": cluster and [cluster]}
