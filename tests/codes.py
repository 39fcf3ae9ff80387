"""The codes of errors and messages, as the source gives them. Run it to list where each is."""

import ast
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).parents[1] / "ppci_nb"
# What makes a message, and which of its arguments is the code.
_MESSAGES = {"Message": 1, "Suspicion": 0}


class Use(NamedTuple):
    code: str | None
    """None for an error, or a warning that is issued, without one."""
    is_error: bool
    file: str
    line: int


@cache
def uses(source: Path = SOURCE) -> list[Use]:
    nodes = [
        (path.relative_to(source).as_posix(), node)
        for path in sorted(source.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]
    errors = _error_classes([node for _, node in nodes if isinstance(node, ast.ClassDef)])
    found, error_makers = [], set()
    for file, node in nodes:
        if isinstance(node, ast.FunctionDef) and node.name != "__init__":
            for argument, default in zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True):
                if argument.arg == "code":
                    error_makers.add(node.name)
                    found += [Use(code, True, file, node.lineno) for code in _literals([default])]
    for file, node in nodes:
        if not isinstance(node, ast.Call):
            continue
        name = _name(node.func)
        given = [keyword.value for keyword in node.keywords if keyword.arg == "code"]
        if name in _MESSAGES:
            given += node.args[_MESSAGES[name] :][:1]
            found += [Use(code, False, file, node.lineno) for code in _literals(given)]
        elif name in errors and not given:
            found.append(Use(None, True, file, node.lineno))
        elif name in errors or name in error_makers:
            found += [Use(code, True, file, node.lineno) for code in _literals(given)]
        elif name in ("warn", "PPCIWarning") and any(_literals(node.args[:1])):
            found.append(Use(None, False, file, node.lineno))
    return found


def _error_classes(classes: list[ast.ClassDef]) -> set[str]:
    found = {"InputError"}
    while more := {node.name for node in classes if found & set(map(_name, node.bases))} - found:
        found |= more
    return found


def _name(node: ast.expr) -> str | None:
    return getattr(node, "id", None) or getattr(node, "attr", None)


def _literals(nodes: list[ast.expr | None]) -> Iterator[str]:
    """A code that is passed on, such as `error.code`, is a literal somewhere else."""
    for node in nodes:
        if isinstance(node, ast.IfExp):
            yield from _literals([node.body, node.orelse])
        elif isinstance(node, ast.Constant):
            yield str(node.value)
        elif isinstance(node, ast.JoinedStr | ast.BinOp):
            yield ast.unparse(node)  # It is put together, and so fails the test of a code's form.


if __name__ == "__main__":
    for use in sorted(uses(), key=lambda use: (use.is_error, use.code or "")):
        print("error" if use.is_error else "message", use.code, f"{use.file}:{use.line}")
