"""Raw tables to validated, encoded samples. No later package sees messy input."""

from ppci_nb.data.layout import Feature, Layout, Treatment
from ppci_nb.data.points import Points
from ppci_nb.data.records import Needs, Roles, Rows, Study, Unlabeled
from ppci_nb.data.study import clean_head, load_studies
from ppci_nb.io.tables import read_table

__all__ = [
    "Feature",
    "Layout",
    "Needs",
    "Points",
    "Roles",
    "Rows",
    "Study",
    "Treatment",
    "Unlabeled",
    "clean_head",
    "load_studies",
    "read_table",
]
