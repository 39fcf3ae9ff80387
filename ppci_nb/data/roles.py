"""Match the names that the user gave to the columns of each table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

from ppci_nb.data.encoder import needs_treatment_everywhere
from ppci_nb.data.records import Roles
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, listed, only, show


def resolve_all(
    outcomes: Sequence[Roles], header: Header, other: Header | None
) -> tuple[list[Roles], list[Message]]:
    """Each outcome's roles in the table's spelling, with covariates in table order; and notes."""
    names = [header.require(roles.outcome, "the outcome", option="outcome") for roles in outcomes]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"Column {show(twice)} is duplicated in outcome. Name it once.",
            code="duplicate-column",
            option="outcome",
            column=twice,
        )
    predictions = (name for roles in outcomes for name in roles.predictions)
    taken = {
        *names,
        *(header.require(name, "predictions", option="predictions") for name in predictions),
    }
    resolved = [_resolve(roles, taken, header, other) for roles in outcomes]
    return [roles for roles, _ in resolved], resolved[0][1]


def _resolve(
    roles: Roles, taken: Set[Hashable], header: Header, other: Header | None
) -> tuple[Roles, list[Message]]:

    def one(name: Hashable | None, role: str, option: str | None) -> Hashable | None:
        return None if name is None else header.require(name, role, option=option)

    def several(names: Iterable[Hashable], role: str, option: str | None) -> tuple[Hashable, ...]:
        return tuple(header.require(name, role, option=option) for name in names)

    weights = roles.weights
    if weights is not None:
        elsewhere = other is not None and other.find(weights) is not None
        if header.find(weights) is not None or not elsewhere:
            weights = header.require(weights, "the weights", option="weights")
    found = replace(
        roles,
        outcome=header.require(roles.outcome, "the outcome", option="outcome"),
        needs=replace(
            roles.needs,
            treatment=one(roles.needs.treatment, "the treatment", "treatment"),
            covariates=several(roles.needs.covariates, "which the estimand reads", None),
            carried=several(roles.needs.carried, "which the estimand reads", None),
        ),
        covariates=several(roles.covariates or (), "a covariate", "covariates"),
        predictions=several(roles.predictions, "predictions", "predictions"),
        cluster=one(roles.cluster, "the clusters", "cluster"),
        weights=weights,
        by=one(roles.by, "the groups", "by"),
        labeling=one(roles.labeling, "the labeling probabilities", "labeling"),
        per=one(roles.per, "the denominator (per=)", "per"),
    )
    _refuse_double_roles(found)
    treatment = found.needs.treatment
    needed = dict.fromkeys(found.needs.covariates)
    if found.by is not None:
        needed[found.by] = None
    needed.pop(treatment, None)
    notes: list[Message] = []
    if roles.covariates is None:
        if None in header.names:
            raise InputError(
                f"A column of {header.origin.table} has no name. Name it or drop it.",
                code="unnamed-column",
            )
        taken = {*taken, treatment, found.cluster, weights, found.labeling, found.per}
        taken |= set(found.needs.carried)
        chosen = {header.require(name, "a covariate") for name in header.names if name not in taken}
    else:
        chosen = set(found.covariates or ())
        if added := [name for name in needed if name not in chosen]:
            notes.append(
                Message(
                    "Added to the covariates, as the groups, the propensity or the estimand use "
                    f"it: {listed(added)}.",
                    "reading-guide",
                    column=only(added),
                )
            )
    covariates = tuple(name for name in header.names if name in chosen or name in needed)
    return replace(found, covariates=covariates), notes


class _Claim(NamedTuple):
    column: Hashable | None
    role: str
    option: str | None


def _refuse_double_roles(roles: Roles) -> None:
    for role, names in (("covariates", roles.covariates or ()), ("predictions", roles.predictions)):
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(
                f"Column {show(twice)} is duplicated in {role}. Name it once.",
                code="duplicate-column",
                option=role,
                column=twice,
            )
    exclusive = [
        _Claim(roles.outcome, "the outcome", "outcome"),
        _Claim(roles.per, "the denominator (per=)", "per"),
        _Claim(roles.needs.treatment, "the treatment", "treatment"),
        *(
            _Claim(name, "a prediction of the outcome", "predictions")
            for name in roles.predictions
            if name != roles.per
        ),
    ]
    # These may share a column: a cluster, a weight or a group can also be adjusted for.
    shared = [
        *(_Claim(name, "a covariate", "covariates") for name in roles.covariates or ()),
        *(
            _Claim(name, "read by the estimand", None)
            for name in (*roles.needs.covariates, *roles.needs.carried)
            if name != roles.needs.treatment
        ),
        _Claim(roles.by, "the groups", "by"),
        _Claim(roles.cluster, "the clusters", "cluster"),
        _Claim(roles.weights, "the weights", "weights"),
        _Claim(roles.labeling, "the labeling probabilities", "labeling"),
    ]
    for place, claim in enumerate(exclusive):
        for other in exclusive[place + 1 :] + shared:
            if claim.column is not None and claim.column == other.column:
                raise InputError(
                    f"Column {show(claim.column)} cannot be both {claim.role} and {other.role}. "
                    "Give it one role.",
                    code="column-in-two-roles",
                    option=other.option,
                    column=claim.column,
                )


def match_unlabeled(
    roles: Roles, kept: Iterable[Hashable], header: Header
) -> dict[Hashable, Hashable]:
    """The unlabeled table's name for each column to be read from it."""
    names, kept = {}, list(kept)
    for name in kept:
        if name in (roles.covariates or ()) and name not in roles.needs.covariates:
            remedy = "Add it to that table, or list the covariates without it."
            names[name] = header.require(
                name, "a covariate", remedy, option="covariates", shared=kept
            )
        else:
            names[name] = header.require(
                name, "which the estimand reads", "Add it to that table.", shared=kept
            )
    for name in roles.predictions:
        names[name] = header.require(
            name, "predictions", "Every row needs its prediction.", option="predictions"
        )
    treatment = roles.needs.treatment
    if treatment is not None and needs_treatment_everywhere(roles):
        user = "This estimand" if roles.needs.treatment_in_unlabeled else "Using predictions"
        remedy = f"{user} needs the treatment in the unlabeled rows too."
        names[treatment] = header.require(treatment, "the treatment", remedy, option="treatment")
    for name in (treatment, roles.cluster, roles.weights, roles.labeling):
        if name is not None and (found := header.find(name)) is not None:
            names[name] = found
    if len(set(names.values())) < len(names):
        shared = [name for name in names if list(names.values()).count(names[name]) > 1]
        raise InputError(
            f"The columns {listed(shared)} fit one and the same column of {header.origin.table}. "
            "Give that table a column for each, spelled the same way.",
            code="duplicate-column",
            option="unlabeled",
        )
    return names
