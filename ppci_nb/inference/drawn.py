"""How `estimate` treats a table whose labeled rows `choose` drew."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.draws import LABEL_CHANCE, Draw, has_label
from ppci_nb.inference.calls import Call
from ppci_nb.inference.choices import labeling_column
from ppci_nb.io.origin import counted, listed, show


def honouring_draw(call: Call) -> Call:
    """Use the recorded chances, and name each way in which the labels depart from the draw."""
    labeling, named = call.options["labeling"], labeling_column(call.options["labeling"])
    name = call.header.find(LABEL_CHANCE if named is None else named)
    if name is None or (draw := Draw.read(call.frame[name])) is None:
        return call
    frame = call.frame.copy(deep=False)
    frame[name] = draw.chance
    wanted = (*call.named.responses, *call.named.predicted_inputs)
    known = {own: has_label(frame[own], call.header.origin) for own in wanted}
    known = {own: mask for own, mask in known.items() if not mask.all()}
    is_whole_table = bool(known) and call.second is None and call.options["target"] == "pooled"
    if not (is_whole_table and (named is not None or labeling == "auto")):
        is_selection = bool(known) or draw.is_chosen.all()
        doubts = _of_unused_chances(name, draw) if is_selection and named is None else ()
        return replace(call, frame=frame, doubts=tuple(doubts))
    is_skipped = draw.is_chosen & ~np.all(list(known.values()), axis=0)
    is_extra = ~draw.is_chosen & np.any(list(known.values()), axis=0)
    frame[name] = _given_response(draw, is_skipped)
    for own in known if is_extra.any() else ():
        frame[own] = frame[own].where(draw.is_chosen)
    note = f"The labeled rows were drawn by ppci.choose, with the chances in {show(name)}."
    doubts = departures(frame.index, is_skipped, is_extra, draw)
    return replace(call, frame=frame, notes=(note,), doubts=tuple(doubts)).having(labeling=name)


def departures(index: pd.Index, is_skipped: Mask, is_extra: Mask, draw: Draw) -> Iterator[str]:
    if skipped := int(is_skipped.sum()):
        yield (
            f"Of the {draw.is_chosen.sum():,} chosen rows, {skipped:,} "
            f"{'has' if skipped == 1 else 'have'} no label (at {listed(index[is_skipped], 4)} in "
            "the index). They count as missing by chance. If they were skipped for what they say, "
            "as hard cases are, the estimate is biased. Label them."
        )
    if extra := int(is_extra.sum()):
        yield (
            f"There are labels in {counted(extra, 'row')} that the draw did not choose (at "
            f"{listed(index[is_extra], 4)} in the index). Their chances are unknown, so they are "
            "left out. To use every label, assuming that the covariates explain which rows have "
            "one, pass labeling='direct'."
        )


def _given_response(draw: Draw, is_skipped: Mask) -> Floats:
    """The chance of a label, if rows are skipped at random. Sure rows have their own rate."""
    chance = draw.chance.copy()
    for alike in (draw.chance == 1, draw.chance < 1):
        if (answered := np.sum(draw.is_chosen & ~is_skipped & alike)) > 0:
            chance[alike] *= answered / np.sum(draw.is_chosen & alike)
    return chance


def _of_unused_chances(name: Hashable, draw: Draw) -> Iterator[str]:
    if np.nanmax(draw.chance) > np.nanmin(draw.chance):
        yield (
            f"The labeled rows were drawn with the unequal chances in {show(name)}, which this "
            "call does not use, so the estimate may lean to the rows that were likelier to be "
            f"drawn. Pass the whole table, with labeling={show(name)} and target='pooled'."
        )
