"""Whether the sampler converged, judged on the model's parameters and on the plug-in draws.

Never on θ: its independent Dirichlet weights make even stuck chains look mixed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.bayes.mixing import mixing
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLUG_IN = "plug-in estimate"
_BAD_R_HAT, _GOOD_R_HAT = 1.05, 1.015
_BAD_ESS, _GOOD_ESS = 100, 400
_MAX_DIVERGENT, _MAX_SATURATED = 0.002, 0.05
_TRACED, _LISTED, _RANK_BINS, _CHAINS_SHOWN = 3, 5, 20, 8
_LONGER = "Raise warmup= and draws= in ppci.Bayes, or give the model tighter priors."


def distil(findings: Findings) -> Record | None:
    regression, plug_in = findings.regression_draws, findings.plug_in
    if regression is None or plug_in is None:
        return None
    run = regression.run
    if run.sampler == "svi":
        return {"warnings": run.warnings}
    shape = run.positions.shape[:2]
    names, columns = [_PLUG_IN], [plug_in.reshape(*shape, 1)]
    for name, values in regression.parameters.items():
        labels = [", ".join(map(str, place)) for place in np.ndindex(values.shape[2:])]
        labels = list(regression.axes[name][1]) if name in regression.axes else labels
        names += [f"{name}[{label}]" if label else name for label in labels]
        columns.append(values.reshape(*shape, -1))
    draws = np.concatenate(columns, axis=2)
    r_hat, ess = mixing(draws)
    worst = [0, *1 + np.argsort(-np.nan_to_num(r_hat[1:]), kind="stable")[: _LISTED - 1]]
    record = {"names": names, "r_hat": r_hat, "ess": ess, "stats": run.stats}
    record |= {"worst": worst, "traces": draws[:, :, worst[:_TRACED]]}
    return record | {"warnings": _warnings(record)}


def _figures(record: Record) -> dict[str, Any]:
    # If nothing moved at all, every entry is NaN.
    moved = not np.isnan(record["r_hat"]).all()
    return {
        "r_hat": float(np.nanmax(record["r_hat"])) if moved else np.inf,
        "ess": float(np.nanmin(np.append(record["ess"], np.inf))) if moved else 0.0,
        "divergences": int(record["stats"]["diverging"].sum()),
        "saturated": int(record["stats"]["reached_max_treedepth"].sum()),
        "chains": record["traces"].shape[0],
        "draws": record["traces"].shape[1],
    }


def _warnings(record: Record) -> list[Message]:
    found = _figures(record)
    total, warnings = found["chains"] * found["draws"], []
    if found["r_hat"] > _BAD_R_HAT:
        name = record["names"][np.argmax(np.nan_to_num(record["r_hat"]))]
        warnings.append(
            Message(
                "The sampler did not converge: the chains disagree about "
                f"{wording.shortened(name)} (R-hat {wording.number(found['r_hat'])}, where 1.01 is "
                f"good). {_LONGER}",
                "not-converged",
            )
        )
    elif found["ess"] < _BAD_ESS:
        warnings.append(
            Message(
                f"The sampler mixed slowly: its {total:,} draws are worth only {found['ess']:.0f} "
                f"independent ones (ESS) for some parameter. {_LONGER}",
                "slow-mixing",
            )
        )
    if found["divergences"] > _MAX_DIVERGENT * total:
        warnings.append(
            Message(
                f"{found['divergences']:,} of the sampler's {total:,} steps were divergent, so it "
                "may have missed part of the posterior. Try ppci.Bayes(target_accept=0.99), or "
                "write hierarchical priors in non-centred form.",
                "divergences",
            )
        )
    if found["saturated"] > _MAX_SATURATED * total:
        warnings.append(
            Message(
                f"{wording.percent(found['saturated'] / total)} of the sampler's steps were cut "
                "short at the greatest tree depth. Centre and scale the columns that the model "
                "uses.",
                "tree-depth",
            )
        )
    return warnings


def section(records: Records) -> Section:
    record = records["sampling"]
    if "names" not in record:
        return Section(
            "Sampling",
            "The regression's posterior is approximate: it comes from SVI, to which R-hat, ESS and "
            "divergences do not apply.",
            verdict(record, True),
            "For exact draws, use ppci.Bayes(sampler='nuts').",
            ["The corrected interval depends little on the approximation; the plug-in one may."],
        )
    found = _figures(record)
    finding = (
        f"{wording.count(found['chains'], 'chain')} of {found['draws']:,} NUTS draws: R-hat at "
        f"most {found['r_hat']:.3f}, ESS at least {found['ess']:,.0f}, "
        f"{wording.count(found['divergences'], 'divergence')}."
    )
    slow = found["r_hat"] > _GOOD_R_HAT or found["ess"] < _GOOD_ESS
    advice = [_LONGER] if slow else []
    if found["divergences"]:
        advice.append("A higher target_accept= removes stray divergences.")
    rows = [
        [
            wording.shortened(record["names"][place]),
            *(
                "n/a" if np.isnan(record[key][place]) else format(record[key][place], form)
                for key, form in (("r_hat", ".3f"), ("ess", ",.0f"))
            ),
        ]
        for place in record["worst"]
    ]
    explanation = (
        "R-hat compares the chains and should be below about 1.01; ESS is the number of "
        "independent draws that they are worth. Shown are the plug-in estimate and the parameters "
        "with the highest R-hat. Traces should overlap, and ranks should be flat. The corrected "
        "draws are no guide, as their random weights make even stuck chains look mixed."
    )
    return Section(
        "Sampling",
        finding,
        verdict(record, bool(advice)),
        " ".join(advice),
        [explanation],
        [Table(["Quantity", "R-hat", "ESS"], rows)],
        ["trace", "rank"],
    )


def _traced(record: Record) -> list[tuple[str, Floats]]:
    return [
        (wording.shortened(record["names"][place], 32), chains)
        for place, chains in zip(record["worst"], np.moveaxis(record["traces"], 2, 0), strict=False)
    ]


def _draw_trace(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    if "names" not in (record := records["sampling"]):
        return style.message("SVI has no chains to trace.")
    traced = _traced(record)
    figure, panels = style.canvas(2.1, len(traced))
    divergent = np.flatnonzero(record["stats"]["diverging"].any(axis=0))
    for axes, (name, chains) in zip(panels, traced, strict=True):
        for number, chain in enumerate(chains[:_CHAINS_SHOWN]):
            axes.plot(chain, linewidth=0.5, alpha=0.75, label=f"chain {number + 1}")
        if len(divergent):
            at, rug = np.full(len(divergent), 0.02), axes.get_xaxis_transform()
            axes.plot(divergent, at, "|", color=style.INK, transform=rug, label="divergence")
        axes.set(title=name, xlabel="draw")
    style.legend(figure, panels[0])
    for line in figure.legends[0].get_lines():
        line.set(linewidth=2, alpha=1)
    return style.finished(figure, f"The chains, draw by draw. {section(records).finding}")


def _draw_rank(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    if "names" not in (record := records["sampling"]):
        return style.message("SVI has no chains to rank.")
    traced = _traced(record)
    figure, panels = style.canvas(2.1, len(traced), sharey=True)
    for axes, (name, chains) in zip(panels, traced, strict=True):
        pooled = pd.Series(chains.ravel()).rank().to_numpy()
        ranks = pooled.reshape(chains.shape)[:_CHAINS_SHOWN] - 0.5
        edges = np.linspace(0, chains.size, _RANK_BINS + 1)
        counts = np.array([np.histogram(chain, edges)[0] for chain in ranks])
        unit = 0.9 / counts.max()
        for number, chain in enumerate(counts):
            axes.stairs(number + unit * chain, edges, baseline=number, fill=True, alpha=0.8)
            axes.axhline(
                number + unit * chain.mean(), color=style.INK, linewidth=0.6, linestyle="--"
            )
        axes.set(title=name, xlabel="rank among all draws", xlim=(0, chains.size))
        axes.set_yticks(
            np.arange(len(counts)) + 0.3, [f"chain {k + 1}" for k in range(len(counts))]
        )
    alt = f"Each chain's ranks, which are flat if the chains agree. {section(records).finding}"
    return style.finished(figure, alt)


def _diagnostics(records: Records) -> dict[str, Any]:
    record, sampler = records["sampling"], records["posterior"]["sampler"]
    if "names" not in record:
        return {"sampler": sampler, "approximate": True}
    table = pd.DataFrame({"r_hat": record["r_hat"], "ess": record["ess"]}, record["names"])
    return {"sampler": sampler, "approximate": False, **_figures(record), "by_parameter": table}


TOPIC = Topic(
    "sampling",
    distil,
    section,
    {"trace": _draw_trace, "rank": _draw_rank},
    {"sampling": _diagnostics},
)
