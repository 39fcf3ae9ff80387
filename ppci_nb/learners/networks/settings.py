"""The shape of a network, and how it is trained."""

from dataclasses import dataclass

from ppci_nb.data.layout import Layout
from ppci_nb.learners.features.settings import refusal, require_number, require_whole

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
        for name in ("width", "depth", "epochs"):
            require_whole(self, name)
        require_whole(self, "patience", optional=True)
        require_number(self, "learning_rate")
        require_number(self, "weight_decay", least=0)
        if self.activation not in _ACTIVATIONS:
            raise refusal(self, "activation", f"one of {', '.join(_ACTIVATIONS)}")

    def activation_for(self, layout: Layout) -> str:
        if self.activation == "auto":
            return "silu" if layout.continuous else "relu"
        return self.activation
