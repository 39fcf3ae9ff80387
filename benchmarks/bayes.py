"""Coverage of the corrected and the plug-in posterior: python -m benchmarks.bayes smooth shift

`--model linear` is misspecified on these designs, which shows what the correction is for.
"""

import argparse

import numpy as np

from benchmarks.designs import DESIGNS
from benchmarks.tables import markdown
from ppci_nb.analysis import infer
from ppci_nb.bayes.models import Bayes
from ppci_nb.parallel import single_threaded_blas


def replicate(name: str, seed: int, spec: Bayes, method: str) -> list[float]:
    """The ends of the corrected and of the plug-in 95% interval, and the oracle's width."""
    sample = DESIGNS[name].draw(seed)
    options = {"regression": spec, "method": method, "seed": seed, **sample.arguments}
    found = infer(sample.data, unlabeled=sample.unlabeled, **options)
    assert found.influence.draws is not None
    plug_in = np.quantile(found.influence.draws.plug_in[:, 0], [0.025, 0.975])
    return [*found.estimates.intervals(0.95)[0], *plug_in, 2 * 1.96 * sample.oracle_se]


def measure(name: str, reps: int, spec: Bayes, method: str) -> dict[str, object]:
    with single_threaded_blas():
        rows = np.array([replicate(name, seed, spec, method) for seed in range(reps)])
    low, high, truth = rows[:, [0, 2]], rows[:, [1, 3]], DESIGNS[name].truth
    corrected, plug_in = np.mean((low <= truth) & (truth <= high), axis=0)
    return {
        "design": name,
        "replications": reps,
        "coverage": f"{corrected:.3f}",
        "width/oracle": f"{np.mean(high[:, 0] - low[:, 0]) / rows[:, 4].mean():.2f}",
        "plug-in coverage": f"{plug_in:.3f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="+", choices=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--model", default="smooth")
    parser.add_argument("--method", default="ee")
    args = parser.parse_args()
    spec = Bayes(args.model)
    print(markdown([measure(name, args.reps, spec, args.method) for name in args.designs]))


if __name__ == "__main__":
    main()
