"""Dictionaries and networks for `riesz=` and `ppci.Riesz`, with their settings."""

from ppci_nb.learners.riesz.dictionaries import Linear, Polynomial, Spline
from ppci_nb.learners.riesz.forest import Forest
from ppci_nb.learners.riesz.infinitesimal import Infinitesimal
from ppci_nb.learners.riesz.kernels import Fourier, Nystroem
from ppci_nb.learners.riesz.matching import Matching
from ppci_nb.learners.riesz.neural import Embedding, Neural

__all__ = [
    "Embedding",
    "Forest",
    "Fourier",
    "Infinitesimal",
    "Linear",
    "Matching",
    "Neural",
    "Nystroem",
    "Polynomial",
    "Spline",
]
