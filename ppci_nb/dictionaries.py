"""Dictionaries and networks for `riesz=` and `ppci.Riesz`, with their settings."""

from ppci_nb.riesz.dictionaries import Linear, Polynomial, Spline
from ppci_nb.riesz.forest import Forest
from ppci_nb.riesz.kernels import Fourier, Nystroem
from ppci_nb.riesz.matching import Matching
from ppci_nb.riesz.neural import Embedding, Neural

__all__ = [
    "Embedding",
    "Forest",
    "Fourier",
    "Linear",
    "Matching",
    "Neural",
    "Nystroem",
    "Polynomial",
    "Spline",
]
