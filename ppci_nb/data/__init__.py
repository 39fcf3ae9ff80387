"""Files and frames to validated, encoded samples. No other package sees messy input."""

from ppci_nb.data.files import File
from ppci_nb.data.layout import Feature, Layout, Treatment
from ppci_nb.data.records import (
    Floats,
    Index,
    Integers,
    Needs,
    Points,
    Roles,
    Rows,
    Study,
    Unlabeled,
)
from ppci_nb.data.study import clean_head, load_study
from ppci_nb.data.tables import read_table

__all__ = [
    "Feature",
    "File",
    "Floats",
    "Index",
    "Integers",
    "Layout",
    "Needs",
    "Points",
    "Roles",
    "Rows",
    "Study",
    "Treatment",
    "Unlabeled",
    "clean_head",
    "load_study",
    "read_table",
]
