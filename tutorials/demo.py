"""Do small classes raise test scores? Run as `python tutorials/demo.py [REPORT.html]`."""

import sys
import textwrap
from pathlib import Path

import ppci_nb as ppci

report = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-report.html")
study = ppci.datasets.star()
print(textwrap.fill(study.description, 88), end="\n\n", flush=True)

question = {"outcome": "score", "estimand": ppci.ATE("small_class"), "covariates": study.covariates}
fit = ppci.estimate(study.data, predictions="early_score", **question)
answer, _, _ = str(fit).partition("\n\nEstimates")
print(answer)

print("\nThe other scores were only hidden, so we can check:\n")
fits = {
    "600 labels alone": ppci.estimate(study.data.dropna(subset="score"), **question),
    "600 labels and predictions": fit,
    "All 3,999 labels": ppci.estimate(ppci.datasets.star(n_labeled=None).data, **question),
}
for name, own in fits.items():
    print(f"  {name:<28}{own.estimate:5.1f}   ({own.ci[0]:.1f} to {own.ci[1]:.1f})")

fit.to_html(report)
print(f"\nThe full report is in {report.resolve()}")
