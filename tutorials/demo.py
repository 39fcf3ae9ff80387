"""Does 401(k) eligibility raise savings? Run as `python tutorials/demo.py [REPORT.html]`."""

import sys
import textwrap
from pathlib import Path

import ppci_nb as ppci

report = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-report.html")
study = ppci.datasets.pension()
print(textwrap.fill(study.description, 88), end="\n\n", flush=True)

result = ppci.estimate(
    study.data,
    study.unlabeled,
    outcome="net_assets",
    estimand=ppci.ATE("eligible"),
)
print(result)

result.to_html(report)
print(f"\nThe full report is in {report.resolve()}")
