"""What a user gives as `terms`, checked against a table's header."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set

from ppci_nb.errors import InputError
from ppci_nb.estimands.terms.factors import Plain
from ppci_nb.estimands.terms.regressors import Terms
from ppci_nb.io.origin import Header, show

_EXAMPLES = "such as ['age', 'region'], or a formula such as 'age * region'"


def parse_terms(terms: str | Sequence[Hashable], header: Header) -> Terms:
    """A list of columns, one column's name, or the right side of a formula."""
    if isinstance(terms, str):
        if header.has(terms):
            return _of_columns([terms], header)
        if not terms.strip():
            return _of_columns([], header)
        # formulaic is slow to import, and a list does not need it.
        from ppci_nb.estimands.terms.formula import read_formula

        return read_formula(terms, header)
    if isinstance(terms, Set | Mapping) or not isinstance(terms, Iterable):
        raise InputError(
            f"terms is a list of columns, {_EXAMPLES}; not {show(terms)}.",
            code="bad-option",
            option="terms",
        )
    return _of_columns(list(terms), header)


def _of_columns(names: list[Hashable], header: Header) -> Terms:
    if not names:
        raise InputError(
            f"There are no terms. Give a list of columns, {_EXAMPLES}.",
            code="bad-option",
            option="terms",
        )
    columns: list[Hashable] = []
    for name in names:
        is_formula = isinstance(name, str) and any(sign in name for sign in "(*:+~")
        remedy = "A formula is one string, such as 'a * b + log(c)', and no list."
        column = header.require(name, "a term", remedy if is_formula else "", option="terms")
        if column in columns:
            raise InputError(
                f"The term {show(column)} is given twice. Give it once.",
                code="duplicate-term",
                option="terms",
            )
        columns.append(column)
    return Terms(tuple((Plain(column),) for column in columns), intercept=True)
