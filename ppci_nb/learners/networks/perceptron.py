"""A network's settings; its forward pass, for NumPy and JAX (`xp`); and fitted ones as bases."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.learners.arguments import refusal, require_number, require_whole
from ppci_nb.learners.features.bases import Basis, Columns, Stack, Tamed, dose_input

Array = Any


class Weights(NamedTuple):
    layers: tuple[tuple[Array, Array], ...]
    head: Array
    shortcut: Array
    """From the inputs straight to the outputs, so that a linear function is easy to learn."""
    intercept: Array


class Net(NamedTuple):
    """With `sloped`, a method also returns its result's derivative in the first input."""

    xp: Any
    weights: Weights
    activation: str

    def hidden(self, x: Array, sloped: bool = False) -> tuple[Array, Array]:
        slope = None
        for matrix, bias in self.weights.layers:
            before = x @ matrix + bias
            gate = before > 0 if self.activation == "relu" else (1 + self.xp.tanh(before / 2)) / 2
            x = before * gate
            if sloped:
                steepness = gate if self.activation == "relu" else gate + x * (1 - gate)
                slope = steepness * (matrix[0] if slope is None else slope @ matrix)
        return x, slope

    def outputs(self, x: Array, sloped: bool = False) -> tuple[Array, Array]:
        _, head, shortcut, intercept = self.weights
        hidden, slope = self.hidden(x, sloped)
        head = head * len(head) ** -0.5
        values = hidden @ head + x @ shortcut + intercept
        return values, slope @ head + shortcut[0] if sloped else None


def initial_weights(sizes: list[int], outputs: int, rng: np.random.Generator) -> Weights:
    """He's random hidden layers, under outputs that start at zero."""

    def normal(scale: float, *shape: int) -> Array:
        return (scale * rng.standard_normal(shape)).astype(np.float32)

    layers = tuple(
        (normal(np.sqrt(2 / max(before, 1)), before, after), normal(0.3, after))
        for before, after in pairwise(sizes)
    )
    last = (normal(0, *shape) for shape in ((sizes[-1], outputs), (sizes[0], outputs), (outputs,)))
    return Weights(layers, *last)


def network_inputs(layout: Layout, points: Points) -> Stack:
    """Any dose, as it is, then the covariates with their long tails drawn in."""
    covariates = Tamed.fit(Columns(tuple(range(len(layout.features)))), points)
    return Stack((Columns(dose_input(layout)), covariates))


@dataclass(frozen=True, eq=False)
class Ensemble(Basis):
    """The mean output of some networks, a column for each arm."""

    inputs: Basis
    members: list[Weights]
    activation: str
    still_improving: bool

    def __call__(self, points: Points) -> Floats:
        x = self.inputs(points)
        return np.mean([net.outputs(x)[0] for net in self.nets], axis=0)

    def slope(self, points: Points) -> Floats:
        x = self.inputs(points)
        return np.mean([net.outputs(x, sloped=True)[1] for net in self.nets], axis=0)

    @property
    def nets(self) -> list[Net]:
        return [Net(np, weights, self.activation) for weights in self.members]


@dataclass(frozen=True, eq=False)
class HiddenLayer(Basis):
    """The last hidden layer of an ensemble's first network."""

    ensemble: Ensemble

    def __call__(self, points: Points) -> Floats:
        return self.ensemble.nets[0].hidden(self.ensemble.inputs(points))[0]

    def slope(self, points: Points) -> Floats:
        return self.ensemble.nets[0].hidden(self.ensemble.inputs(points), sloped=True)[1]


_ACTIVATIONS = ("auto", "relu", "silu")


@dataclass(frozen=True, kw_only=True)
class Network:
    width: int = 32
    depth: int = 2
    activation: str = "auto"
    learning_rate: float = 0.01
    weight_decay: float = 0.1
    epochs: int = 200
    patience: int | None = 5

    def __post_init__(self) -> None:
        for name, most in (("width", 4_096), ("depth", 100), ("epochs", 1_000_000)):
            require_whole(self, name, 1, most)
        require_whole(self, "patience", 1, 1_000_000, optional=True)
        require_number(self, "learning_rate")
        require_number(self, "weight_decay", least=0)
        if self.activation not in _ACTIVATIONS:
            raise refusal(self, "activation", f"one of {', '.join(_ACTIVATIONS)}")

    def activation_for(self, layout: Layout) -> str:
        if self.activation == "auto":
            return "silu" if layout.continuous else "relu"
        return self.activation
