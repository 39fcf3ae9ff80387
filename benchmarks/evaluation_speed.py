"""The cost of many groups and of many systems, beside that of one mean of the same rows.

    python -m benchmarks.evaluation_speed

Each fit has a process of its own, so that its peak memory is its own.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import ppci_nb as ppci
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

# The rows, the levels, the share that has labels, and the call.
CASES = {
    "1,000,000 rows": (1_000_000, 2000, 0.02, {"estimand": ppci.Mean()}),
    "the same in 2,000 groups": (1_000_000, 2000, 0.02, {"estimand": ppci.Mean(), "by": "level"}),
    "100,000 rows": (100_000, 100, 0.05, {"estimand": ppci.Mean()}),
    "the same as 100 systems": (100_000, 100, 0.05, {"estimand": ppci.Ranking("level", "item")}),
}


def measured(name: str) -> dict[str, str]:
    (size, levels, labeled, call), rng = CASES[name], np.random.default_rng(0)
    item, level = np.divmod(np.arange(size), levels)
    y = rng.normal(size=levels)[level] + rng.normal(size=size)
    rows = pd.DataFrame({"item": item, "level": level, "judge": y + rng.normal(size=size)})
    rows["y"] = np.where(rng.random(size) < labeled, y, np.nan)
    start = time.process_time()
    analyse(rows, outcome="y", predictions="judge", covariates=[], **call)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"": name, "CPU seconds": f"{seconds:.1f}", "peak MB": f"{peak / 1024:.0f}"}


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print(markdown(list(pool.map(measured, CASES))))
