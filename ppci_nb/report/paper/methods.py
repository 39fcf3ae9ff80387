"""What was done for one result, as the text of a methods section. It reads the records alone."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from ppci_nb import wording
from ppci_nb.checks import agreement
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands import references as works
from ppci_nb.estimands.prose import names, predictions_in
from ppci_nb.io.writing import PathLike, as_path, written
from ppci_nb.options import OPTIONS
from ppci_nb.report.paper import markdown, tex_text
from ppci_nb.report.paper.estimates import clusters
from ppci_nb.report.paper.exhibit import one_line
from ppci_nb.report.paper.facts import Facts

_FORMATS: dict[str, Callable[[str], str]] = {
    "text": one_line,
    "markdown": markdown.escaped,
    "latex": tex_text.escaped,
}
_SUFFIXES = {".tex": "latex", ".md": "markdown", ".qmd": "markdown", ".rmd": "markdown"}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def methods_text(facts: Facts, path: PathLike | None, format: str | None) -> str:
    if format is None:
        format = "text" if path is None else _SUFFIXES.get(as_path(path).suffix.lower(), "text")
    if not isinstance(format, str) or format not in _FORMATS:
        raise InputError(
            f"format= cannot be {format!r}.{did_you_mean(format, _FORMATS)} "
            f"It takes {', '.join(_FORMATS)}.",
            code="bad-option",
            option="format",
        )
    text = "\n\n".join(map(_FORMATS[format], _Account(facts).paragraphs())) + "\n"
    before = tex_text.stand_ins(text) if format == "latex" else []
    return written("\n".join([*before, text]), path)


class _Account:
    """Each step yields the sentences that are true of this result, and may yield none."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.cite = facts, works.Citations()
        self.overview, self.procedure, self.models = facts.overview, facts.procedure, facts.models
        self.prose, self.is_imputed = facts.prose, "imputation" in self.models
        targets_unlabeled = facts.is_pooled or self.overview["kappa"] < 1
        self.uses_unlabeled = facts.has_unlabeled and targets_unlabeled

    def paragraphs(self) -> list[str]:
        steps = (
            *(self._estimand, self._sample, self.prose.covariates, self._estimator),
            *(self._nuisances, self._labeling, self._posterior, self._settings, self._splitting),
            *(self._uncertainty, self._assumptions, self._software),
        )
        paragraphs = [" ".join(sentence for step in steps for sentence in step())]
        if remarks := " ".join(self._remarks()):
            paragraphs.append(remarks)
        if cited := self.cite.listed():
            paragraphs += ["References", *cited]
        return paragraphs

    def _estimand(self) -> Iterator[str]:
        facts, likewise = self.facts, list(self.prose.likewise())
        yield self.prose.opening(self.cite)
        if len(facts.outcomes) > 1:
            likewise.append(f"for {names([*map(facts.measure, facts.outcomes[1:])])}")
        if facts.by:
            likewise.append(f"within each level of {facts.by}")
        if likewise:
            yield f"We did the same {', and '.join(likewise)}."
        if facts.scale == "lift":
            yield "We give the lift as a percentage."

    def _sample(self) -> Iterator[str]:
        facts, hidden = self.facts, self.procedure.hidden
        if not facts.has_unlabeled:
            yield f"The data had {wording.count(self.overview['n_labeled'], 'observation')}."
        else:
            lack = f"; the unlabeled ones lacked {names(hidden)}"
            if not (hidden and facts.has_one_size):
                lack = ""
            where = "" if self.procedure.is_one_table else ", from two samples"
            yield f"The data had {facts.sizes('observation')}{where}{lack}."
            if facts.is_transported:
                yield (
                    "The effect was transported from the study (the labeled observations) to a "
                    "target population (the unlabeled ones)."
                )
            else:
                yield f"The target population was {facts.target('observations')}."
        if self.procedure.denominator_rows is not None:
            yield (
                f"Only {self.procedure.denominator_rows:,} had {facts.denominator}, which was "
                "handled as a further outcome with missing values."
            )
        if facts.options["weights"] is not None:
            yield f"Observations had the sampling weights in {facts.options['weights']}."
        yield from self.procedure.texts
        if "agreement" in facts.records:
            yield (
                "The predictions were checked against the labels, weighted to the target population"
                f" ({facts.level} intervals): {agreement.section(facts.records).finding}"
            )

    def _estimator(self) -> Iterator[str]:
        if self.procedure.poststrata == "alone":
            yield f"We took the share of the outcome among the labeled observations{self._cells}."
            if self.procedure.predictions:
                yield "These shares were weighted by the cells' sizes in the target population."
        elif self.prose.is_debiased and not self.facts.is_plain:
            if self.uses_unlabeled and not self.is_imputed:
                yield (
                    f"We used prediction-powered causal inference {self.cite(works.PPCI)}, a form "
                    f"of debiased machine learning {self.cite(works.DML)} that also draws on the "
                    "unlabeled observations."
                )
            elif "riesz" in self.models:
                yield f"We used debiased machine learning {self.cite(works.DML)}."
        yield from self.prose.estimator(self.cite)
        if self.is_imputed:
            yield from self.prose.imputation(self.cite)

    @property
    def _cells(self) -> str:
        parts = [self.facts.by, self.procedure.treatment, *self.procedure.predictions[:1]]
        named = [str(part) for part in parts if part]
        return f" in each cell of {wording.listed(named)}" if named else ""

    def _nuisances(self) -> Iterator[str]:
        if "riesz" not in self.models:
            return
        regression, response = self.facts.learner("regression"), self.prose.response
        predictions = predictions_in(self.procedure.predictions)
        if "surrogate" in self.models:
            inputs = [*predictions, *self.procedure.auxiliaries]
            if self.procedure.denominator_predicts or not inputs:
                inputs.append(self.facts.denominator)
            yield (
                f"{wording.sentence(wording.listed(inputs))} served as a surrogate "
                f"{self.cite(works.SURROGATES)}: {response} "
                f"was regressed on the surrogate and the other variables by "
                f"{self.facts.learner('surrogate')}, and the fitted values on the "
                f"other variables alone by {regression}."
            )
        else:
            yield f"{wording.sentence(response)} was modeled by {regression}."
            if predictions and not self.is_imputed:
                yield (
                    f"For the variables with missing values, {predictions[0]} served as a "
                    f"surrogate {self.cite(works.SURROGATES)}."
                )
        if self.overview["responses"] > 1 and self.facts.options["regression"] == "auto":
            yield f"That is for {self.overview['outcome']}; each other one had its own search."
        sources = [works.AUTOMATIC_DML]
        if self.uses_unlabeled or self.facts.learner("riesz", "kind") != "squared":
            sources.append(works.PPCI)
        if self.facts.learner("riesz", "kind") == "known":
            yield "The weights were the inverses of the known probabilities of assignment."
        else:
            yield (
                "The balancing weights (the Riesz representer) were estimated directly by Riesz "
                f"regression {self.cite(*sources)}, using {self.facts.learner('riesz')}."
            )
        if self.procedure.poststrata == "added":
            yield (
                f"The weights and the regression were then poststratified{self._cells}, with the "
                "predictions cut at their midpoint."
            )
        method, link = self.overview["method"], self.procedure.link
        if method == "ee":
            yield "The weighted residuals were added to the plug-in estimate to remove its bias."
        else:
            scale = f", on the {link} scale" if link else ""
            if method == "tmle-target-law":
                scale = f", with the fold-wise step of {self.cite.by_name(works.PPCI)}"
            yield (
                "The regression was then updated along the weights by targeted maximum likelihood "
                f"{self.cite(works.TMLE)}{scale}."
            )

    def _settings(self) -> Iterator[str]:
        """Objects as the user gave them, since a model's name leaves out its settings."""
        options, given = self.facts.options, []
        for name in ("regression", "riesz", "loss", "labeling"):
            is_classifier = self.facts.learner("labeling", "kind") == "classifier"
            if options[name] not in OPTIONS[name].choices and (name != "labeling" or is_classifier):
                given.append(f"{name} = {_ADDRESS.sub('', str(options[name]))}")
        if given and not self.facts.is_plain:
            yield f"The learners were given as {wording.listed(given)}."
        if options["bounds"] is not None:
            low, high = options["bounds"]
            reach = f"be at least {low:g}" if np.isinf(high) else f"lie from {low:g} to {high:g}"
            yield f"The outcome was known to {reach}."

    def _labeling(self) -> Iterator[str]:
        if self.procedure.chances:
            low, high = (f"{chance:.2g}" for chance in self.procedure.chances)
            chances = f"was {low}" if low == high else f"ran from {low} to {high}"
            yield (
                "The observations to label were drawn at random, with probabilities known by "
                f"design. Each label was weighted by the inverse of its own, which {chances}."
            )
        elif "labeling" in self.models:
            yield self.facts.learner("labeling")

    def _posterior(self) -> Iterator[str]:
        if not self.facts.has_draws:
            return
        record = self.facts.records["posterior"]
        chains, draws = record["theta"].shape[:2]
        if record["sampler"] == "svi":
            how = f"a variational normal approximation ({chains * draws:,} draws)"
        else:
            how = (
                f"the No-U-Turn sampler {self.cite(works.NUTS)}, with "
                f"{wording.count(chains, 'chain')} of {draws:,} draws after warm-up"
            )
        yield (
            f"The Bayesian model was fitted to all labeled observations in NumPyro "
            f"{self.cite(works.NUMPYRO)}, by {how}."
        )
        yield (
            "The correction was applied to each draw under Bayesian-bootstrap weights, which gives "
            f"the one-step posterior of {self.cite.by_name(works.ONE_STEP_POSTERIOR)}."
        )

    def _splitting(self) -> Iterator[str]:
        folds, repeats = self.overview["folds"], self.overview["repeats"]
        if self.facts.is_plain or self.procedure.poststrata == "alone":
            return
        what = "The models other than the Bayesian one" if self.facts.has_draws else "The models"
        if folds == 1:
            yield f"{what} were fitted on the whole sample, without cross-fitting."
        else:
            again = f", and the results were averaged over {repeats} random splits"
            yield f"{what} were cross-fitted in {folds} folds{again if repeats > 1 else ''}."

    def _uncertainty(self) -> Iterator[str]:
        facts, record, cluster = self.facts, self.facts.records["table"], self.procedure.cluster
        clustered = f", clustered by {cluster}{clusters(facts)}" if cluster is not None else ""
        if facts.has_draws:
            yield f"We report equal-tailed {facts.level} {facts.interval}s{clustered}."
        elif self.procedure.has_few_events:
            yield (
                f"Standard errors come from the estimated influence function{clustered}. Where "
                f"either value of the outcome was rare, {facts.level} confidence intervals combine "
                "beta limits for the shares behind the estimate, by the method of "
                f"{self.cite.by_name(works.ZOU_DONNER)}."
            )
        else:
            is_normal = np.isinf(record["df"]).all()
            distribution = "the normal distribution" if is_normal else "Student’s t"
            yield self.prose.intervals(self.cite, facts.level, clustered, distribution)
            if self.procedure.has_shares:
                yield (
                    "For shares they are beta intervals, at the effective sample size "
                    f"{self.cite(works.KORN_GRAUBARD)}."
                )
        if np.isfinite(record["floor"]).any() and not facts.has_draws:
            yield "Intervals for ratios were formed on the log scale, by the delta method."
        inverted = [ratio["row"] for ratio in record["fieller"]]
        yield from self.prose.confidence_sets(self.cite, inverted)
        if "small_groups" in facts.records:
            yield (
                "The groups shared those models. Each group’s estimate added its own weighted "
                "residuals, whose variance was moderated toward that of the other groups "
                f"{self.cite(works.MODERATED)}. Their simultaneous intervals use Šidák’s level."
            )
        elif facts.rows["is_leading"].sum() > 1 and not self.prose.is_regression:
            yield "Simultaneous intervals use the distribution of the largest standardised error."

    def _assumptions(self) -> Iterator[str]:
        clauses = self.procedure.assumptions
        if self.prose.caveat:
            clauses = clauses[1:]
            yield self.prose.caveat
        if len(clauses) == 1:
            yield f"We assume that {clauses[0]}."
        else:
            numbered = (f"({number}) {text}" for number, text in enumerate(clauses, 1))
            yield f"The analysis assumes: {'; '.join(numbered)}."

    def _software(self) -> Iterator[str]:
        seed = f", with random seed {self.overview['seed']}"
        if self.facts.is_plain and not self.facts.has_draws:
            seed = ""
        yield f"We used the Python package ppci_nb, version {self.facts.version}{seed}."

    def _remarks(self) -> Iterator[str]:
        """Quoted whole, as a paraphrase could soften them."""
        notes = [
            note for note in self.overview["notes"] if getattr(note, "code", "") != "reading-guide"
        ]
        for kind, said in (("warning", self.facts.warnings), ("note", notes)):
            if said:
                quoted = " ".join(f"“{text}”" for text in said)
                yield f"The software gave {wording.count(len(said), kind)}: {quoted}"
