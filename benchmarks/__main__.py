"""Remeasure the manual's figures, and write each into its page as it finishes.

With no names it measures them all, which takes under two CPU hours. Timings need an idle machine.
A figure that lacks a peer or a file is left as it is. `make figures` installs the peers.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

from joblib import cpu_count

from benchmarks import cost, coverage, defaults, headline, pages, peers, public  # noqa: F401
from benchmarks.harness import FIGURES, Run

DOCS = pages.ROOT / "docs"


def parse(words: list[str] | None) -> argparse.Namespace:
    files = "\n".join(f"  {name:<21}{file.source}" for name, file in public.FILES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"FOLDER holds these public files, which are not part of this project.\n"
        f"benchmarks/public.py lists the columns of each.\n\n{files}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="figures; all by default")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the public data")
    parser.add_argument(
        "--quick", action="store_true", help="run at a tiny size, need no data, and write nothing"
    )
    parser.add_argument("--jobs", type=int, default=cpu_count(), metavar="N", help="processes")
    parser.add_argument("--list", action="store_true", help="name the figures and their needs")
    asked = parser.parse_args(words)
    if unknown := [name for name in asked.names if name not in FIGURES]:
        parser.error(f"there is no figure {', '.join(unknown)}; --list names them")
    if asked.data and not asked.data.is_dir():
        parser.error(f"{asked.data} is not a folder")
    if asked.jobs < 1:
        parser.error("--jobs must be at least 1")
    return asked


def measure(name: str, run: Run) -> None:
    figure, start = FIGURES[name], time.monotonic()
    with warnings.catch_warnings(action="ignore"):
        content = pages.table(figure.measure(run))
    content += f"\n\n`{name}`: {run.method(figure.peers)}."
    print(f"{name}: {time.monotonic() - start:.0f} s", flush=True)
    if run.is_quick:
        return
    print(f"\n{content}\n", flush=True)
    pages.write(DOCS / figure.page, name, content)
    if run.is_timed:
        pages.write(DOCS / "speed.md", "hardware", cost.hardware())
    if run.headline:
        headline.update(run.headline)


def main(words: list[str] | None = None) -> None:
    asked = parse(words)
    names = asked.names or list(FIGURES)
    if asked.list:
        for name in names:
            figure = FIGURES[name]
            print(f"{name:<22}{figure.page:<13}", *figure.peers, *figure.files)
        return
    for name in names:  # So that a missing marker shows at once, and not after an hour.
        pages.around(DOCS / FIGURES[name].page, name)
    values, left = {}, []
    with tempfile.TemporaryDirectory() as scratch:
        folder = asked.data or (public.write_stand_ins(Path(scratch)) if asked.quick else None)
        for name in names:
            if lacking := FIGURES[name].lacks(folder):
                left.append(f"{name} is left as it is, for lack of {', '.join(lacking)}.")
                continue
            run = Run(folder, asked.quick, asked.jobs)
            measure(name, run)
            values |= run.headline
    if asked.quick:
        headline.bullets(headline.stored() | values)
    print(*left or ["Every figure that was asked for ran."], sep="\n")


if __name__ == "__main__":
    # For the processes that time a job. The package itself holds BLAS to one thread.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    try:
        main()
    except pages.MarkerError as error:
        sys.exit(str(error))
