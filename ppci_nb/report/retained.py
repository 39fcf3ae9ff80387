"""What a result keeps for `sensitivity` and `plan`."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

from ppci_nb.arrays import Floats, T
from ppci_nb.data.records import Rows
from ppci_nb.followups.planning import Outlook
from ppci_nb.followups.sensitivity import Exposure
from ppci_nb.inference.design import Design
from ppci_nb.inference.findings import Findings
from ppci_nb.report.topic import Record


def records(findings: Findings, samples: Record | None) -> dict[str, Record]:
    shifted = samples is not None and bool(samples["differ"])
    return {
        "exposure": asdict(Exposure.of(findings)),
        "outlook": asdict(Outlook.of(findings, shifted)),
    }


def for_refits(design: Design) -> Design:
    """The labeled rows and the sample of the others, without the user's unlabeled table."""
    source = design.study.unlabeled
    if source is not None:
        totals = source.size, source.total_weight, source.has_treatment
        source = _Sampled(*totals, source.sample, source.mean, source.variance)
    return replace(design, study=replace(design.study, unlabeled=source))


@dataclass(eq=False)
class _Sampled:
    size: int
    total_weight: float
    has_treatment: bool
    sample: Rows
    mean: Floats
    variance: Floats

    def reduce(self, summarise: Callable[[Rows], T], merge: Callable[[T, T], T]) -> T:
        raise AssertionError("a refit reads only the sample")
