"""The `--set option=value` flag, which passes keywords to `ppci.estimate`."""

import argparse
import json
from typing import Any


def add_set_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_pair,
        metavar="OPTION=VALUE",
        help="a keyword for ppci.estimate, such as method=tmle or folds=10",
    )


def _pair(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected OPTION=VALUE, not {text!r}")
    try:
        return name, json.loads(value)
    except json.JSONDecodeError:
        return name, value
