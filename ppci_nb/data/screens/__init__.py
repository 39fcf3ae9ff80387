"""Find the columns that should not be adjusted for, among those that the default sweeps in."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence

from ppci_nb.data.screens.evidence import Evidence, Suspicion
from ppci_nb.data.screens.identifiers import find_identifiers, find_unreadable
from ppci_nb.data.screens.missing_values import find_harmful_blanks
from ppci_nb.data.screens.outcome_leaks import find_outcome_leaks
from ppci_nb.data.screens.treatment_leaks import find_treatment_leaks
from ppci_nb.errors import Message
from ppci_nb.io.origin import listed

__all__ = ["Evidence", "screen"]


def screen(
    by_response: Sequence[Evidence], named: Collection[Hashable], taken: Evidence | None = None
) -> list[Message]:
    """Drop columns from the selection, and return the warnings. `named` columns always stay.

    Beside an instrument, `taken` has the treatment that it moves.
    """
    warnings = [one.warning(one.finding) for one in find_unreadable(by_response[0], named)]
    searches = [(find_identifiers, by_response[0]), (find_treatment_leaks, by_response[0])]
    if taken is not None:
        searches.append((_find_giveaways, taken))
    for find, evidence in (
        *searches,
        *((find_outcome_leaks, response) for response in by_response),
    ):
        for suspicion in list(find(evidence)):
            if not all(name in evidence.selection.covariates for name in suspicion.columns):
                continue
            if not any(name in named for name in suspicion.columns):
                warnings.append(suspicion.warning(_settle(suspicion, evidence, named)))
            elif find is not find_identifiers and (
                suspicion.certain or find is not find_outcome_leaks
            ):
                kept = f"{suspicion.finding}. It is adjusted for, since you named it."
                warnings.append(suspicion.warning(kept))
    for one in find_harmful_blanks(by_response[0]):
        warnings.append(one.warning(f"{one.finding}. {one.advice}"))
    return warnings


def _find_giveaways(evidence: Evidence) -> Iterator[Suspicion]:
    """A kind of row that never takes the treatment, or always does, is no fault."""
    return (one for one in find_treatment_leaks(evidence) if one.code == "treatment-leak")


def _settle(suspicion: Suspicion, evidence: Evidence, named: Collection[Hashable]) -> str:
    selection, several = evidence.selection, len(suspicion.columns) > 1
    if not suspicion.certain:
        verdict = f"{'They are' if several else 'It is'} kept among the covariates."
        remedy = f"To leave {'one' if several else 'it'} out, list the others in covariates."
    else:
        twins = [twin for twin, name in selection.twins.items() if name in suspicion.columns]
        twins = [twin for twin in twins if twin not in named]
        for name in (*suspicion.columns, *twins):
            selection.drop(name)
        verdict = f"{'They are' if several else 'It is'} left out of the covariates"
        verdict += f", with the duplicate {listed(twins)}." if twins else "."
        remedy = (
            f"To adjust for {'them' if several else 'it'} anyway, list the covariates yourself."
        )
    return " ".join(filter(None, [f"{suspicion.finding}.", verdict, suspicion.advice, remedy]))
