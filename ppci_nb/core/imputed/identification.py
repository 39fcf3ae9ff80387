"""Whether each coefficient has a finite value, with messages that name the term."""

from collections.abc import Sequence

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.io.origin import counted, listed, show

_COLLINEAR = 1e-9
_INVOLVED = 0.05


def orthonormal_basis(b: Floats, weight: Floats, names: Sequence[str], rows: str) -> Floats:
    """(p, p): T such that the columns of b @ T are orthonormal. `rows` says which rows b has."""
    b = b[weight > 0] * np.sqrt(weight[weight > 0] / weight.sum())[:, None]
    norms = np.linalg.norm(b, axis=0)
    if empty := [name for name, norm in zip(names, norms, strict=True) if norm == 0]:
        raise InputError(
            f"The term {listed(empty)} is zero in all {rows}, so nothing tells its coefficient. "
            "Label some rows that have it, merge it with another level, or leave it out."
        )
    if len(b) <= len(names):
        raise InputError(
            f"Too few rows: there are {counted(len(names), 'term')}, and {rows} number only "
            f"{len(b)}. Label more rows, or use fewer terms."
        )
    # The intercept goes first, so that a constant term is blamed and not it.
    order = np.roll(np.arange(len(names)), int(names[-1] == "Intercept"))
    triangle = np.asarray(np.linalg.qr((b / norms)[:, order], mode="r"))
    for place in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        makeup = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
        others = [names[j] for j in order[:place][np.abs(makeup) > 1e-6]]
        how = "constant" if others == ["Intercept"] else f"collinear with {listed(others)}"
        raise InputError(
            f"The term {show(names[order[place]])} is {how} in {rows}, so its coefficient cannot "
            "be told apart. Leave one of them out."
        )
    basis = np.empty_like(triangle)
    basis[order] = np.linalg.inv(triangle)
    return basis / norms[:, None]


def separation(
    b: Floats, direction: Floats, names: Sequence[str], outcome: str, rows: str
) -> InputError:
    """For a likelihood that rises for ever along `direction`."""
    movement = np.abs(direction) * b.std(axis=0)
    involved = [names[j] for j in np.argsort(-movement) if movement[j] > _INVOLVED * movement.max()]
    terms = f"the term{'s' * (len(involved) > 1)} {listed(involved or names)}"
    return InputError(
        f"Separation: {terms} can predict {outcome} perfectly in some of "
        f"{rows}, so the coefficient is infinite. Label more such rows, merge levels, leave the "
        "term out, or use family='linear'."
    )
