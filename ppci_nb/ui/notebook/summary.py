"""What a run will do with the rows and the columns, said before it starts."""

from collections.abc import Mapping, Sequence
from html import escape

from ppci_nb import wording
from ppci_nb.ui.grammar.parser import Command
from ppci_nb.ui.notebook.checks import Preview, is_causal

_MOST_NAMED = 30
_TARGETS = {
    "pooled": "all of them",
    "unlabeled": "the unlabeled ones",
    "labeled": "the labeled ones",
}


def summary_html(
    command: Command,
    preview: Preview | None,
    at_most: Sequence[str],
    predictions: Mapping[str, Sequence[str]],
) -> str:
    """With no `preview`, the tables were too large to check, and `at_most` is all that is known."""
    name, facts = command.subcommand.name, {}
    if preview is not None:
        rows = f"{preview.n_labeled:,} labeled and {preview.n_unlabeled:,} unlabeled."
        target = _TARGETS.get(command.word("target") or "pooled", "a mix of the two")
        is_for_target = preview.n_unlabeled and name not in ("att", "late", "did")
        facts["Rows"] = rows + f" The answer is for {target}." * bool(is_for_target)
    covariates = _names(at_most if preview is None else preview.covariates) or "nothing"
    if preview is None and at_most:
        covariates = f"at most {covariates}. The tables are too large to check at every edit."
    elif name == "did" and preview is not None and preview.covariates:
        covariates += ", less any that is constant in a comparison or only names its rows"
    if name == "coefficients":
        facts["Adjusts for"] = "the terms alone"
    if is_causal(command):
        facts["Adjusts for"] = covariates
    elif preview is None or preview.n_unlabeled:
        facts["Predicts from"] = covariates
    pairs = [f"{_names([own])} for {_names(targets)}" for own, targets in predictions.items()]
    facts["Predictions"] = "; ".join(pairs) or "none"
    if preview is not None and preview.unused:
        facts["Leaves out"] = _names(preview.unused)
    items = "".join(f"<dt>{subject}</dt><dd>{fact}</dd>" for subject, fact in facts.items())
    return f'<dl class="ppci-summary">{items}</dl>'


def _names(names: Sequence[str]) -> str:
    shown = [f"<code>{escape(name)}</code>" for name in names[:_MOST_NAMED]]
    more = len(names) - len(shown)
    return wording.listed(shown + [f"{more:,} more"] * (more > 0))
