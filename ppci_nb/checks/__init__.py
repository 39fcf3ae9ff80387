"""The statistics behind each verdict. A check's `distil` turns the findings into a record."""

from typing import Any

Record = dict[str, Any]
"""Nested dicts and lists of numbers, text, None and numeric arrays. Its `doubts` are warnings."""
