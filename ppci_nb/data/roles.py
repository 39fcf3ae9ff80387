"""Match the names that the user gave to the columns of each table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import replace

from ppci_nb.data.encoder import needs_treatment_everywhere
from ppci_nb.data.records import Roles
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Header, listed, show


def resolve_all(
    outcomes: Sequence[Roles], header: Header, other: Header | None
) -> tuple[list[Roles], list[str]]:
    """Each outcome's roles in the table's spelling, with covariates in table order; and notes."""
    names = [header.require(roles.outcome, "the outcome") for roles in outcomes]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Column {show(twice)} is duplicated in outcome. Name it once.")
    predictions = (name for roles in outcomes for name in roles.predictions)
    taken = {*names, *(header.require(name, "predictions") for name in predictions)}
    resolved = [_resolve(roles, taken, header, other) for roles in outcomes]
    return [roles for roles, _ in resolved], resolved[0][1]


def _resolve(
    roles: Roles, taken: Set[Hashable], header: Header, other: Header | None
) -> tuple[Roles, list[str]]:

    def one(name: Hashable | None, role: str) -> Hashable | None:
        return None if name is None else header.require(name, role)

    def several(names: Iterable[Hashable], role: str) -> tuple[Hashable, ...]:
        return tuple(header.require(name, role) for name in names)

    weights = roles.weights
    if weights is not None:
        elsewhere = other is not None and other.find(weights) is not None
        if header.find(weights) is not None or not elsewhere:
            weights = header.require(weights, "the weights")
    found = replace(
        roles,
        outcome=header.require(roles.outcome, "the outcome"),
        needs=replace(
            roles.needs,
            treatment=one(roles.needs.treatment, "the treatment"),
            covariates=several(roles.needs.covariates, "which the estimand reads"),
            carried=several(roles.needs.carried, "which the estimand reads"),
        ),
        covariates=several(roles.covariates or (), "a covariate"),
        predictions=several(roles.predictions, "predictions"),
        cluster=one(roles.cluster, "the clusters"),
        weights=weights,
        by=one(roles.by, "the groups"),
        labeling=one(roles.labeling, "the labeling probabilities"),
        per=one(roles.per, "the denominator (per=)"),
    )
    _refuse_double_roles(found)
    treatment = found.needs.treatment
    needed = dict.fromkeys([*found.needs.covariates, *[found.by] * (found.by is not None)])
    needed.pop(treatment, None)
    notes = []
    if roles.covariates is None:
        if None in header.names:
            raise InputError(f"A column of {header.origin.table} has no name. Name it or drop it.")
        taken = {*taken, treatment, found.cluster, weights, found.labeling, found.per}
        taken |= set(found.needs.carried)
        chosen = {header.require(name, "a covariate") for name in header.names if name not in taken}
    else:
        chosen = set(found.covariates or ())
        if added := [name for name in needed if name not in chosen]:
            notes.append(
                f"Added to the covariates, as the groups or the estimand use it: {listed(added)}."
            )
    covariates = tuple(name for name in header.names if name in chosen or name in needed)
    return replace(found, covariates=covariates), notes


def _refuse_double_roles(roles: Roles) -> None:
    for role, names in (("covariates", roles.covariates or ()), ("predictions", roles.predictions)):
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"Column {show(twice)} is duplicated in {role}. Name it once.")
    exclusive = [
        (roles.outcome, "the outcome"),
        (roles.per, "the denominator (per=)"),
        (roles.needs.treatment, "the treatment"),
        *((name, "a prediction of the outcome") for name in roles.predictions if name != roles.per),
    ]
    # These may share a column: a cluster, a weight or a group can also be adjusted for.
    shared = [
        *((name, "a covariate") for name in roles.covariates or ()),
        *(
            (name, "read by the estimand")
            for name in (*roles.needs.covariates, *roles.needs.carried)
            if name != roles.needs.treatment
        ),
        (roles.by, "the groups"),
        (roles.cluster, "the clusters"),
        (roles.weights, "the weights"),
        (roles.labeling, "the labeling probabilities"),
    ]
    for place, (name, role) in enumerate(exclusive):
        for other, other_role in exclusive[place + 1 :] + shared:
            if name is not None and name == other:
                raise InputError(
                    f"Column {show(name)} cannot be both {role} and {other_role}. Give it one role."
                )


def match_unlabeled(
    roles: Roles, kept: Iterable[Hashable], header: Header
) -> dict[Hashable, Hashable]:
    """The unlabeled table's name for each column to be read from it."""
    names = {}
    for name in kept:
        if name in (roles.covariates or ()) and name not in roles.needs.covariates:
            remedy = "Add it to that table, or list the covariates without it."
            names[name] = header.require(name, "a covariate", remedy)
        else:
            names[name] = header.require(name, "which the estimand reads", "Add it to that table.")
    for name in roles.predictions:
        names[name] = header.require(name, "predictions", "Every row needs its prediction.")
    treatment = roles.needs.treatment
    if treatment is not None and needs_treatment_everywhere(roles):
        user = "This estimand" if roles.needs.treatment_in_unlabeled else "Using predictions"
        remedy = f"{user} needs the treatment in the unlabeled rows too."
        names[treatment] = header.require(treatment, "the treatment", remedy)
    for name in (treatment, roles.cluster, roles.weights, roles.labeling):
        if name is not None and (found := header.find(name)) is not None:
            names[name] = found
    if len(set(names.values())) < len(names):
        shared = [name for name in names if list(names.values()).count(names[name]) > 1]
        raise InputError(
            f"The columns {listed(shared)} fit one and the same column of {header.origin.table}. "
            "Give that table a column for each, spelled the same way."
        )
    return names
