"""Which Bayesian model is fitted and how it is sampled, validated."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.ranges import require_whole

_CHOICES = {
    "model": ("smooth", "linear", "sparse"),
    "likelihood": ("auto", "gaussian", "student-t", "bernoulli", "poisson"),
    "sampler": ("auto", "nuts", "svi"),
}
_RANGES = {"chains": (1, 256), "draws": (10, 1_000_000), "warmup": (1, 1_000_000)}


@dataclass(frozen=True, repr=False)
class Settings:
    """The arguments of `Bayes`, which documents them."""

    model: str | Callable[..., Any] = "smooth"
    likelihood: str = "auto"
    sampler: str = field(default="auto", kw_only=True)
    chains: int = field(default=4, kw_only=True)
    draws: int = field(default=500, kw_only=True)
    warmup: int | None = field(default=None, kw_only=True)
    target_accept: float = field(default=0.85, kw_only=True)

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            value = getattr(self, name)
            if not (
                value in known if isinstance(value, str) else name == "model" and callable(value)
            ):
                others = ", or a NumPyro model" if name == "model" else ""
                raise InputError(
                    f"Bayes({name}=) must be one of {', '.join(known)}{others}, not {value!r}."
                    f"{did_you_mean(value, known)}",
                    code="bad-option",
                    option=name,
                )
        for name, (least, most) in _RANGES.items():
            if name != "warmup" or self.warmup is not None:
                require_whole(name, getattr(self, name), least, most, f"Bayes({name}=)")
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise InputError(
                f"Bayes(target_accept=) must lie between 0 and 1, not {self.target_accept!r}.",
                code="bad-option",
                option="target_accept",
            )
        if callable(self.model) and self.likelihood != "auto":
            raise InputError(
                "Your own model states its likelihood. Leave likelihood= out.",
                code="conflicting-options",
                option="likelihood",
            )
        if self.sampler == "svi" and self.tunes_nuts:
            raise InputError(
                "warmup= and target_accept= tune NUTS. Leave them out with SVI.",
                code="conflicting-options",
                option="sampler",
            )

    def __repr__(self) -> str:
        given = {one.name: getattr(self, one.name) for one in fields(Settings)}
        changed = [
            f"{name}={value!r}" for name, value in given.items() if value != getattr(Settings, name)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    @property
    def tunes_nuts(self) -> bool:
        return self.warmup is not None or self.target_accept != Settings.target_accept
