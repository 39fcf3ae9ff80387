"""What all figures share: their registry, seeded draws, and timing."""

import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks.designs import Design, Frame
from benchmarks.methods import Method, Summary, ours, score

FIRST_SEED = 200_000
"""Move it on if the defaults are ever developed on these draws. A quick run starts from zero."""

Rows = list[dict[str, str]]
Job = Callable[[], Callable[[], object]]
"""Prepares its data, and gives the call to time. It must be picklable."""


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def cells(self) -> dict[str, str]:
        seconds = f"{self.seconds:.0f}" if self.seconds >= 10 else f"{self.seconds:.2g}"
        return {"CPU seconds": seconds, "Peak MB": f"{self.megabytes:,.0f}"}


def peak_megabytes() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage starts from the parent's peak.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _cost(job: Job, turns: int) -> Cost:
    """The lesser of two turns leaves out imports and compilation. A long job gets only one."""
    call, seconds = job(), []
    while len(seconds) < turns and sum(seconds) < 10:
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return Cost(min(seconds), peak_megabytes())


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def _one_draw(design: Design, methods: Sequence[Method], seed: int) -> list[dict[str, Any]]:
    try:
        study = design(np.random.default_rng(seed))
        return [score(study, method(study)) | dict(study.traits) for method in methods]
    except Exception as error:
        error.add_note(f"In the draw with seed {seed}.")
        raise


@dataclass
class Run:
    """The measuring of one figure. It notes what was done, for the line on the method."""

    folder: Path | None = None
    is_quick: bool = False
    jobs: int = 1
    counts: set[int] = field(default_factory=set)
    refusals: int = 0
    is_timed: bool = False
    headline: dict[str, Any] = field(default_factory=dict)
    """The values that the README quotes."""

    def size(self, full: int) -> int:
        return max(full // 200, min(full, 600)) if self.is_quick else full

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return Parallel(self.jobs)(delayed(_quietly)(function, item) for item in items)

    def records(self, design: Design, count: int, *methods: Method) -> list[Frame]:
        """For each method, a record of each draw. All methods see the same draws."""
        self.counts.add(count)
        seeds = range(2) if self.is_quick else range(FIRST_SEED, FIRST_SEED + count)
        draws = self.map(partial(_one_draw, design, methods), seeds)
        found = [Frame(list(own)) for own in zip(*draws, strict=True)]
        # Refusals alone mean that the benchmark no longer fits the interface.
        if any(own.refused.all() for own in found):
            raise RuntimeError(f"Every draw of {design} was refused.")
        self.refusals += sum(own.refused.sum() for own in found)
        return found

    def summaries(self, design: Design, count: int, *methods: Method) -> list[Summary]:
        return [Summary.of(own) for own in self.records(design, count, *methods)]

    def costs(self, *jobs: Job) -> list[Cost]:
        """Each job has a fresh process, and the machine to itself unless the run is quick."""
        self.is_timed = True
        workers, turns = (self.jobs, 1) if self.is_quick else (1, 2)
        with ProcessPoolExecutor(workers, get_context("spawn"), max_tasks_per_child=1) as pool:
            return list(pool.map(partial(_quietly, partial(_cost, turns=turns)), jobs))

    def method(self, peers: Sequence[str]) -> str:
        facts = []
        if self.counts:
            counts = sorted(self.counts)
            errors = [f"{np.sqrt(0.95 * 0.05 / count):.3f}" for count in reversed(counts)]
            facts += [
                f"{_span(counts)} draws from seed {FIRST_SEED}",
                f"Monte Carlo error of coverage {_span(errors)}",
            ]
        if self.refusals:
            facts.append(f"{self.refusals} refused, counted as misses")
        if self.is_timed:
            facts.append("one thread in a fresh process")
        if peers:
            facts.append(", ".join(f"{name} {metadata.version(name)}" for name in peers))
        return "; ".join(facts) or "one fit of each table"


def _span(values: Sequence[object]) -> str:
    return str(values[0]) if len(values) == 1 else f"{values[0]} to {values[-1]}"


def coverage_rows(
    run: Run,
    designs: Mapping[str, Design],
    count: int,
    rival: Method | None = None,
    titles: Sequence[str] = ("Coverage", "Warns", "Silent"),
) -> Rows:
    """The defaults on each design. With a rival, their width over its width too."""
    rows = []
    for name, design in designs.items():
        own, *others = run.summaries(design, count, ours, *filter(None, [rival]))
        width = {"Width": own.over(*others)["Width"]} if rival else {}
        rows.append({"Study": name} | own.cells(*titles) | width)
    return rows


@dataclass(frozen=True)
class Figure:
    measure: Callable[[Run], Rows | str]
    page: str
    peers: Sequence[str]
    """Their names on PyPI."""
    files: Sequence[str]
    """In the folder of public data."""

    def lacks(self, folder: Path | None) -> list[str]:
        absent = [name for name in self.peers if not [*metadata.distributions(name=name)]]
        if self.files and folder is None:
            return [*absent, "--data"]
        return absent + [name for name in self.files if not (folder / name).is_file()]


FIGURES: dict[str, Figure] = {}


def figure(page: str, peers: Sequence[str] = (), files: Sequence[str] = ()) -> Callable[..., Any]:
    """Registers a function under its own name, with hyphens. `page` is in docs/."""

    def register(measure: Callable[[Run], Rows | str]) -> Callable[[Run], Rows | str]:
        FIGURES[measure.__name__.replace("_", "-")] = Figure(measure, page, peers, files)
        return measure

    return register
