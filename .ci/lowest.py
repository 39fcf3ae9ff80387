"""Print pip constraints that hold each dependency, and Dask, at its declared lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for line in project["dependencies"] + project["optional-dependencies"]["dask"]:
    bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", line)
    if bound is None:
        raise SystemExit(f"Give {line} a lower bound in pyproject.toml.")
    print(f"{bound[1]}=={bound[2]}")
