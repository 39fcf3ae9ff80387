"""A Python call, kept with its source so that what is shown is what was run."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

_LINE_WIDTH = 88


@dataclass(frozen=True)
class Argument:
    value: Any
    source: str

    @classmethod
    def literal(cls, value: Any) -> "Argument":
        value = _plain(value)
        return cls(value, _source(value))


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    name: str
    positional: tuple[Argument, ...] = ()
    keywords: Mapping[str, Argument] = field(default_factory=dict)

    def arguments(self) -> tuple[list[Any], dict[str, Any]]:
        keywords = {name: argument.value for name, argument in self.keywords.items()}
        return [argument.value for argument in self.positional], keywords

    def run(self) -> Any:
        positional, keywords = self.arguments()
        return self.function(*positional, **keywords)

    def as_argument(self) -> Argument:
        return Argument(self.run(), f"{self.name}({', '.join(self._sources())})")

    def python(self) -> str:
        line = f"{self.name}({', '.join(self._sources())})"
        if len(line) <= _LINE_WIDTH:
            return line
        return "\n".join([f"{self.name}(", *(f"    {part}," for part in self._sources()), ")"])

    def _sources(self) -> list[str]:
        keywords = [f"{name}={argument.source}" for name, argument in self.keywords.items()]
        return [argument.source for argument in self.positional] + keywords


def _plain(value: Any) -> Any:
    """Without the marks of quoted words."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    return str(value) if isinstance(value, str) else value


def _source(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_source, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_source(k)}: {_source(v)}" for k, v in value.items()) + "}"
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
