"""The main job through Python, the shell and the magic, for an installed copy with no extras."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import ppci_nb as ppci

assert Path(ppci.__file__).is_relative_to(sys.prefix), f"not an installed copy: {ppci.__file__}"

study = ppci.datasets.simulate(n=500, m=2000)
result = ppci.estimate(study.data, study.unlabeled, outcome="y", estimand=ppci.ATE("d"))
print(result)
assert abs(result.estimate - study.truth) < 4 * result.se < 1


def run(program: str, *arguments: str) -> str:
    command = [Path(sys.executable).with_name(program), *arguments]
    environment = os.environ | {"IPYTHONDIR": str(Path("ipython").resolve())}
    return subprocess.check_output(command, text=True, env=environment)


study.data.to_parquet("trial.parquet")
study.unlabeled.to_parquet("pool.parquet")
job = "ate trial.parquet --outcome y --treatment d --unlabeled pool.parquet"

printed = json.loads(run("ppci", *job.split(), "--json", "--html", "report.html"))
assert math.isclose(printed["estimate"], result.estimate, rel_tol=1e-6)
assert "<html" in Path("report.html").read_text(encoding="utf-8")

# With no %load_ext: the wheel installs a start-up file that registers the magic.
run("ipython", "-c", f"fit = %ppci {job}\nopen('magic.txt', 'w').write(str(fit.estimate))")
assert math.isclose(float(Path("magic.txt").read_text()), result.estimate, rel_tol=1e-6)
print("Python, the shell and the magic agree.")
