"""The result of an analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ppci_nb.inference.findings import Findings


@dataclass(frozen=True)
class Result:
    estimate: float
    se: float
    ci: tuple[float, float]
    warnings: list[str]

    @classmethod
    def of(cls, findings: Findings, options: Mapping[str, Any]) -> Result:
        estimates = findings.estimates
        low, high = estimates.intervals(findings.design.level)[0].tolist()
        estimate, se = float(estimates.values[0]), float(estimates.se[0])
        return cls(estimate, se, (low, high), list(findings.doubts))
