"""Losses for `loss=` and `ppci.Riesz`, with their settings."""

from ppci_nb.learners.riesz.generator import Generator
from ppci_nb.learners.riesz.losses import BKL, PU, UKL, Power, Squared

__all__ = ["BKL", "PU", "UKL", "Generator", "Power", "Squared"]
