"""An estimand written outside the package."""

from collections.abc import Hashable
from dataclasses import dataclass

from ppci_nb.estimands import Engine, Estimand, Influence, Moment
from ppci_nb.estimands.declaration import Words, column


@dataclass(frozen=True)
class F1(Estimand):
    """2 E[CY] / (E[C] + E[Y]) for the classifier C."""

    classifier: Hashable = column("The classifier's 0/1 output.")
    words = Words("F1 score")

    def estimate(self, engine: Engine) -> Influence:
        c = self.classifier
        means = engine.debias(
            hits=Moment(lambda rows: rows[c] * rows.y), total=Moment(lambda rows: rows[c] + rows.y)
        )
        return means.map(lambda hits, total: 2 * hits / total)
