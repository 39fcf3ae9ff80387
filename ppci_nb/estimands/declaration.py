"""What an estimand says of itself: its fields, its words, and the features that it refuses.

The command language, the form, the refusals and the manual's table all derive from this. It
imports only the standard library, so that help is instant.
"""

from __future__ import annotations

import ast
import dataclasses
import inspect
import pkgutil
import re
import sys
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, MISSING, dataclass, field, replace
from enum import StrEnum
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Literal

from ppci_nb.errors import InputError
from ppci_nb.estimands.prose import Prose
from ppci_nb.options import Kind, Option

FOLDER = Path(__file__).parent


class Feature(StrEnum):
    """What may be asked of an estimand, beyond its estimate."""

    BY = "by"
    OUTCOMES = "outcomes"
    CLASSES = "classes"
    PER = "per"
    TMLE = "tmle"
    TARGET_LAW = "target-law"
    BAYES = "bayes"
    PREDICTED_INPUTS = "predicted-inputs"
    TARGET = "target"
    PLAN = "plan"
    SENSITIVITY = "sensitivity"
    WHO_BENEFITS = "who-benefits"
    LEARN_POLICY = "learn-policy"

    @property
    def label(self) -> str:
        """For the manual, in Markdown."""
        return _LABELS[self]


_LABELS = {
    Feature.BY: "Subgroups, `by=`",
    Feature.OUTCOMES: "Several outcomes",
    Feature.CLASSES: "Classes as the outcome",
    Feature.PER: "A ratio metric, `per=`",
    Feature.TMLE: '`method="tmle"`',
    Feature.TARGET_LAW: '`method="tmle-target-law"`',
    Feature.BAYES: "A Bayesian regression",
    Feature.PREDICTED_INPUTS: "A predicted treatment, covariate or term",
    Feature.TARGET: "A `target=` other than pooled",
    Feature.PLAN: "`plan`",
    Feature.SENSITIVITY: "`sensitivity`",
    Feature.WHO_BENEFITS: "`projection` and `curve`",
    Feature.LEARN_POLICY: "`learn_policy`",
}

Refusals = Mapping[Feature, str]
"""Each with its reason in statistics, and a remedy, as whole sentences."""

NEED_A_CONTRAST: Refusals = {
    Feature.PER: "per= divides one mean outcome by another, and this estimand gives no such means. "
    "Use Mean, ATE, ATT or APE, or give both columns as outcomes and use result.combine.",
    Feature.TARGET_LAW: "tmle-target-law removes the bias of one linear contrast of mean outcomes, "
    "and this estimand is not one. Use method='tmle'.",
    Feature.SENSITIVITY: "The bounds on hidden confounding are for a contrast of mean outcomes, "
    "and this estimand is not one. Run sensitivity on an ATE or a Mean.",
    Feature.WHO_BENEFITS: "This splits an average of the rows' effects by their covariates, and "
    "this estimand is no such average. Use by= in estimate.",
    Feature.LEARN_POLICY: "A rule for whom to treat is learned from every row's effect of one arm "
    "against another, which only an ATE gives. Fit that first.",
}
"""What an estimand refuses unless it says otherwise."""


def refusing(*features: Feature, **reasons: str) -> Refusals:
    """These of `NEED_A_CONTRAST`, and others by name, as in `refusing(Feature.PER, by="...")`."""
    general = {feature: NEED_A_CONTRAST[feature] for feature in features}
    return general | {Feature[name.upper()]: reason for name, reason in reasons.items()}


@dataclass(frozen=True)
class Words:
    """What an estimand is called. All but the title have defaults, from its class."""

    title: str
    _: KW_ONLY
    command: str = ""
    """The subcommand. By default the class's name, as `dose-response` for `DoseResponse`."""
    help: str = ""
    """One sentence. By default, the first paragraph of the docstring."""
    example: str = ""
    """Flags for the help to show. By default, the required ones."""
    question: str = ""
    """As the form asks it. By default, the title."""
    saved_as: tuple[str, ...] = ()
    """What its results give as their estimand. By default, the class's name."""
    hints: Mapping[str, str] = field(default_factory=dict)
    """What the form says under a shared option, such as `covariates`, if not the usual."""
    is_causal: bool = False
    """Whether it is an effect even if no `treatment` is named."""
    is_for_a_subgroup: bool = False
    """Whether it is for only some of the target's rows, such as the treated."""
    order: int = 100
    """Its place in lists."""

    def completed(self, name: str, docstring: str | None) -> Words:
        summary = " ".join(inspect.cleandoc(docstring or "").split("\n\n")[0].split())
        return replace(
            self,
            command=self.command or re.sub(r"(?<=.)(?=[A-Z][a-z])", "-", name).lower(),
            help=self.help or summary or f"{self.title}.",
            question=self.question or self.title,
            saved_as=self.saved_as or (name,),
        )


Holds = Literal[
    "anything", "arms", "dose", "arms or dose", "amount", "two values", "period", "levels"
]


@dataclass(frozen=True)
class Flag(Option):
    """A field of an estimand, as the command language and the form take it."""

    label: str = ""
    hint: str = ""
    """Both are for the form, where the name and the help would not do."""
    holds: Holds = "anything"
    """Of a column. The form offers those that fit, and a period is read by its codes."""
    may_be_covariate: bool = True
    """Of a column other than the treatment, which never is."""
    if_binary: str = ""
    """The choice, if any, that needs an outcome of no and yes."""

    def of_field(self, name: str) -> Flag:
        return replace(self, keyword=name) if self.name else replace(self, name=name)


def flag(
    kind: Kind,
    help: str,
    default: Any = MISSING,
    *,
    name: str = "",
    kw_only: Any = MISSING,
    **details: Any,
) -> Any:
    """A dataclass field with a flag. It is required unless it has a default.

    `name` is the flag's, where the field's is taken by an option of `estimate`. `details` are
    attributes of `Flag`.
    """
    is_required = default is MISSING
    declared = Flag(name, None if is_required else default, kind, help, required=is_required)
    return field(default=default, kw_only=kw_only, metadata={Flag: replace(declared, **details)})


def column(help: str, default: Any = MISSING, **details: Any) -> Any:
    return flag("column", help, default, **details)


def number(help: str, default: Any = MISSING, **details: Any) -> Any:
    return flag("number", help, default, **details)


def choice(help: str, choices: tuple[str, ...], **details: Any) -> Any:
    """The first is the default."""
    return flag("choice", help, choices[0], choices=choices, **details)


def level(help: str, **details: Any) -> Any:
    """A value of the treatment."""
    return flag("level", help, None, **details)


def treatment_column(holds: Holds, default: Any = MISSING, **details: Any) -> Any:
    if holds == "dose":
        hint = "An amount that may have changed it, such as hours or a price."
        details = {"label": "Dose", "hint": hint} | details
    return column("The column of the treatment.", default, holds=holds, **details)


def treated_arm() -> Any:
    return level("The treatment's value in the treated arm.")


def control_arm() -> Any:
    return level("The treatment's value in the control arm.")


def scale_of_comparison() -> Any:
    return choice(
        "How the two means are compared. A lift is the ratio less one.",
        ("difference", "ratio", "lift", "odds-ratio"),
        kw_only=True,
        if_binary="odds-ratio",
    )


class Declared:
    """A dataclass that has `words` in its body is on offer from the moment that it is defined."""

    words: ClassVar[Words]
    refuses: ClassVar[Refusals] = NEED_A_CONTRAST
    prose: ClassVar[type[Prose]] = Prose

    def __init_subclass__(cls) -> None:
        if "words" not in vars(cls):
            return
        cls.words = cls.words.completed(cls.__name__, cls.__doc__)
        if "prose" not in vars(cls):  # With other words it is another estimand than its parent.
            cls.prose = Prose
        if cls.__module__ not in sources():
            _check_name(cls)
        # A cell that is run again replaces its class.
        _DEFINED[cls.words.command] = cls

    @classmethod
    def flags(cls) -> tuple[Flag, ...]:
        """Of the fields that declare one, in their order."""
        if not dataclasses.is_dataclass(cls):
            return ()
        flagged = [found for found in dataclasses.fields(cls) if Flag in found.metadata]
        return tuple(found.metadata[Flag].of_field(found.name) for found in flagged)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that its fields name, as the user spelled them."""
        names = [value for _, value in self._given("column")]
        for _, value in self._given("columns"):
            names += value if isinstance(value, list | tuple) else [value]
        return tuple(dict.fromkeys(names))

    @property
    def period_columns(self) -> tuple[Hashable, ...]:
        return tuple(value for found, value in self._given("column") if found.holds == "period")

    @property
    def names_an_arm(self) -> bool:
        return bool(self._given("level"))

    @property
    def needs_a_binary_outcome(self) -> bool:
        return any(value == found.if_binary for found, value in self._given("choice"))

    def _given(self, kind: Kind) -> list[tuple[Flag, Any]]:
        pairs = [(found, getattr(self, found.keyword or found.name)) for found in self.flags()]
        return [
            (found, value) for found, value in pairs if found.kind == kind and value is not None
        ]


_DEFINED: dict[str, type[Declared]] = {}
"""By subcommand: the estimands of the modules imported so far, and of the user's cells."""


@cache
def sources() -> dict[str, Path]:
    """The modules in this folder that declare an estimand, by their dotted names."""
    found = {}
    for module in pkgutil.iter_modules([str(FOLDER)]):
        path = FOLDER / (f"{module.name}/__init__.py" if module.ispkg else f"{module.name}.py")
        if re.search(rb"^ +words\b.*= Words\(", path.read_bytes(), re.MULTILINE):
            found[f"{__package__}.{module.name}"] = path
    return found


def estimands() -> list[type[Declared]]:
    """Every one on offer, in order. This imports them."""
    for module in sources():
        import_module(module)
    concrete = [cls for cls in _DEFINED.values() if not inspect.isabstract(cls)]
    return sorted(concrete, key=lambda cls: (cls.words.order, cls.__name__))


def estimand_saved_as(name: str) -> type[Declared] | None:
    """The class behind a result's `estimand`; or None, as for one that another notebook defined."""
    return next((cls for cls in estimands() if name in cls.words.saved_as), None)


def _check_name(new: type[Declared]) -> None:
    """A user's class must not pass for one of ours, on a command line or in a saved result."""
    for ours in declarations():
        names = {ours.words.command, *ours.words.saved_as}
        if ours.is_built_in and names & {new.words.command, *new.words.saved_as}:
            raise InputError(
                f"{new.__name__} has the name of ppci.{ours.name}. Rename the class; or in its "
                "Words, give command= and saved_as=.",
                code="name-taken",
            )


@dataclass(frozen=True)
class Declaration:
    """All that a class declares, which is known before its module is imported."""

    module: str
    name: str
    words: Words
    flags: tuple[Flag, ...]
    refuses: Refusals

    @classmethod
    def of(cls, estimand: type[Declared]) -> Declaration:
        declared = estimand.words, estimand.flags(), estimand.refuses
        return cls(estimand.__module__, estimand.__name__, *declared)

    @property
    def is_built_in(self) -> bool:
        return self.module in sources()

    def load(self) -> type[Declared]:
        if self.is_built_in:
            import_module(self.module)
        return _DEFINED[self.words.command]


def declarations() -> list[Declaration]:
    """Of `estimands()`, without the second that importing NumPy and pandas would take."""
    read = [found for name in sources() if name not in sys.modules for found in read_source(name)]
    defined = [Declaration.of(cls) for cls in [*_DEFINED.values()] if not inspect.isabstract(cls)]
    by_command = {found.words.command: found for found in (*read, *defined)}
    return sorted(by_command.values(), key=lambda found: (found.words.order, found.name))


@cache
def read_source(module: str) -> list[Declaration]:
    """From the text of one of `sources()`, by evaluating only the declarations in it.

    They can use this module's names, and their own module's literal constants. If one uses anything
    else, or is inherited from another estimand, the module is imported after all.
    """
    try:
        return list(_declared_in(module))
    except NameError:
        import_module(module)
        return []


def _declared_in(module: str) -> Iterator[Declaration]:
    names, bases = dict(globals()), set[str]()
    for node in ast.parse(sources()[module].read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.module == f"{__package__}.base":
            bases.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Assign):
            with suppress(ValueError):
                ast.literal_eval(node.value)
                exec(compile(ast.Module([node], []), module, "exec"), names)
        elif isinstance(node, ast.ClassDef) and "words" in (assigned := _assigned_in(node)):
            if inherited := set(map(ast.unparse, node.bases)) - bases:
                raise NameError(inherited)
            values = {
                name: eval(compile(ast.Expression(value), module, "eval"), names)
                for name, value in assigned.items()
                if name != "prose"  # It is a class, which no command line needs.
            }
            flags = tuple(
                value.metadata[Flag].of_field(name)
                for name, value in values.items()
                if isinstance(value, dataclasses.Field) and Flag in value.metadata
            )
            words = values["words"].completed(node.name, ast.get_docstring(node))
            refuses = values.get("refuses", Declared.refuses)
            yield Declaration(module, node.name, words, flags, refuses)


def _assigned_in(body: ast.ClassDef) -> dict[str, ast.expr]:
    assigned = {}
    for node in body.body:
        if isinstance(node, ast.Assign):
            assigned[ast.unparse(node.targets[0])] = node.value
        elif isinstance(node, ast.AnnAssign) and node.value is not None:
            assigned[ast.unparse(node.target)] = node.value
    return assigned
