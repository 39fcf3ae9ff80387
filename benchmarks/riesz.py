"""How well each model recovers the representer.

python -m benchmarks.riesz growth      # error, coverage and time as the labeled rows grow
python -m benchmarks.riesz coverage    # the whole estimator, for each named riesz= and loss=
python -m benchmarks.riesz correction  # the non-negative correction, on a bounded ratio
python -m benchmarks.riesz telescope   # telescoping, across a wide gap
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
from scipy.special import expit, ndtr

import ppci_nb as ppci
from benchmarks.designs import DESIGNS
from benchmarks.simulation import Design
from benchmarks.tables import markdown
from ppci_nb.analysis import prepare
from ppci_nb.core.heldout import cross_fit
from ppci_nb.data.points import Points
from ppci_nb.dictionaries import Neural
from ppci_nb.learners.riesz import RieszLearner
from ppci_nb.options import OPTIONS

SIZES = (500, 2000, 8000, 32_000)
NAMES = OPTIONS["riesz"].choices
Rows = list[dict[str, str]]


class Recorder(RieszLearner):
    """Keeps the training rows and the default regression, for every dictionary to share."""

    smooth = True

    def fit(self, training, guide, seed):
        self.training, self.guide = training, guide
        return ppci.Riesz("linear", "squared").fit(training, guide, seed)


def one_draw(design: Design, seed: int) -> list[tuple[float, float, float]]:
    """Each dictionary's relative error, coverage and CPU seconds, after one fit on n rows.

    The coverage is that of a 95% interval on n further rows, given these fits. Its bias is the
    mean product of the two errors, which is known here, so it takes no replications.
    """
    sample, recorder = design.draw(seed), Recorder()
    options = {**sample.arguments, "unlabeled": sample.unlabeled, "riesz": recorder, "folds": 1}
    cross_fit(prepare(sample.data, **options).designs, 0)
    new = replace(design, n=10_000, m=2).draw(10**6).data
    d, z = new.d.to_numpy(), new.drop(columns=["d", "y"])
    chance = np.asarray(design.assignment(z))
    truth = d / chance - (1 - d) / (1 - chance)
    points = Points(d, recorder.training.layout.encode(new).z, 2 * d - 1)
    fitted = recorder.guide(points)
    effect = np.subtract(*(recorder.guide(Points(0 * d + arm, points.z)) for arm in (1, 0)))
    figures = []
    for name in NAMES:
        start = time.process_time()
        fit = ppci.Riesz(name).fit(recorder.training, recorder.guide, seed)
        seconds, alpha = time.process_time() - start, fit(points)
        bias = np.mean((alpha - truth) * (design.regression(d, z) - fitted))
        variance = np.var(alpha * (new.y - fitted)) / design.n + effect.var() / (
            design.n + design.m
        )
        shift = bias / np.sqrt(variance)
        error = np.linalg.norm(alpha - truth) / np.linalg.norm(truth)
        figures.append((error, ndtr(1.96 - shift) - ndtr(-1.96 - shift), seconds))
    return figures


def growth(reps: int = 3) -> Rows:
    rows = [{"riesz": name} for name in NAMES]
    one_draw(replace(DESIGNS["smooth"], n=100, m=100), 0)  # JAX compiles outside the timings.
    for n in SIZES:
        design = replace(DESIGNS["smooth"], n=n, m=n)
        count = max(round(reps * np.sqrt(SIZES[-1] / n) / 3), 1)
        means = np.mean([one_draw(design, seed) for seed in range(count)], axis=0)
        for row, (error, covered, seconds) in zip(rows, means, strict=True):
            row[f"n = {n:,} (×{count})"] = f"{error:.3f}, {covered:.2f}, {seconds:.2f} s"
    return rows


def coverage(reps: int = 100) -> Rows:
    design, rows = DESIGNS["smooth"], []
    samples = [design.draw(seed) for seed in range(reps)]
    choices = [("riesz", name) for name in NAMES]
    for option, name in choices + [("loss", name) for name in OPTIONS["loss"].choices[1:]]:
        results = [
            ppci.estimate(s.data, s.unlabeled, **s.arguments, **{option: name}) for s in samples
        ]
        low, high = np.transpose([result.ci for result in results])
        width = np.mean(high - low) / np.mean([2 * 1.96 * s.oracle_se for s in samples])
        covered = np.mean((low <= design.truth) & (design.truth <= high))
        rows.append(
            {option: name, "coverage": f"{covered:.2f}", "width / oracle's": f"{width:.2f}"}
        )
    return rows


def _ratio(near: np.ndarray, far: np.ndarray, **settings) -> ppci.RieszRegression:
    return ppci.RieszRegression(target="unlabeled", **settings).fit(near, unlabeled=far)


def correction(reps: int = 5) -> Rows:
    """The target is one half of a mixture in 10 columns, so the ratio is below 2. 300 rows each."""

    def error(seed: int, **settings) -> float:
        rng = np.random.default_rng(seed)
        near, far, new = (rng.standard_normal((size, 10)) for size in (300, 300, 3000))
        for rows, centres in ((near, [1, -1]), (far, [1]), (new, [1, -1])):
            rows[:, 0] += rng.choice(centres, len(rows))
        fit = _ratio(near, far, dictionary=Neural(bound=2, **settings), seed=seed)
        return np.sqrt(np.mean((fit.predict(new) - 2 * expit(2 * new[:, 0])) ** 2))

    stops = {f"{count} epochs": {"patience": None, "epochs": count} for count in (10, 40, 160)}
    return [
        {"correction": "on" if on else "off"}
        | {
            label: f"{np.mean([error(seed, nonnegative=on, **stop) for seed in range(reps)]):.2f}"
            for label, stop in (stops | {"stopped early": {}}).items()
        }
        for on in (False, True)
    ]


def telescope(reps: int = 5) -> Rows:
    """Error in the log ratio of normals 3 sd apart in 4 columns, over both. 2,000 rows each."""

    def error(seed: int, name: str, steps: int) -> float:
        near, far, new = np.random.default_rng(seed).standard_normal((3, 2000, 4))
        far[:, 0] += 3
        new[::2, 0] += 3
        fit = _ratio(near, far, seed=seed, dictionary=name, telescope=steps)
        return np.sqrt(np.mean((np.log(fit.predict(new)) - 3 * new[:, 0] + 4.5) ** 2))

    return [
        {"dictionary": name}
        | {
            f"telescope={k}": f"{np.median([error(seed, name, k) for seed in range(reps)]):.2f}"
            for k in (1, 2, 4)
        }
        for name in ("linear", "polynomial", "neural")
    ]


def main() -> None:
    studies = {study.__name__: study for study in (growth, coverage, correction, telescope)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--reps", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ppci.PPCIWarning)
    for name in arguments.studies:
        print(markdown(studies[name](*filter(None, [arguments.reps]))), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
