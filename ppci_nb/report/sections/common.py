"""Words that several sections share."""

from ppci_nb import wording

IN_SAMPLE = (
    "With folds=1 no row is held out, so this is measured on the rows that were fitted and looks "
    "better than it is."
)


def panel_title(arm: str) -> str:
    return wording.shortened(arm, 30)
