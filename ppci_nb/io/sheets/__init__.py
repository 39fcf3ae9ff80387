"""A sheet of rows to label, for a spreadsheet program; and its labels, once that has saved it."""

from ppci_nb.io.sheets.layout import row_keys
from ppci_nb.io.sheets.reading import Sheet, read_sheet
from ppci_nb.io.sheets.writing import Offer, check_new_sheets, write_sheet

__all__ = ["Offer", "Sheet", "check_new_sheets", "read_sheet", "row_keys", "write_sheet"]
