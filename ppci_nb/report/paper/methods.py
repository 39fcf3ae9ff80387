"""What was done for one result, as the text of a methods section. It reads the records alone."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from ppci_nb import wording
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.terms import INTERCEPT
from ppci_nb.io.writing import PathLike, as_path, written
from ppci_nb.options import OPTIONS
from ppci_nb.report.paper import learners, markdown, tex_text
from ppci_nb.report.paper import references as works
from ppci_nb.report.paper.entries import point_names
from ppci_nb.report.paper.estimates import clusters
from ppci_nb.report.paper.exhibit import one_line
from ppci_nb.report.paper.facts import Facts, names

_FORMATS: dict[str, Callable[[str], str]] = {
    "text": one_line,
    "markdown": markdown.escaped,
    "latex": tex_text.escaped,
}
_SUFFIXES = {".tex": "latex", ".md": "markdown", ".qmd": "markdown", ".rmd": "markdown"}
# These notes guide a reader of the report, and say nothing of what was done.
_OF_THE_REPORT = re.compile(
    r"The figures in the checks |The checks show |The estimate, its interval and the posterior "
    r"|The curve is a natural |In rows? .* of result\.table|.* The headline is the first "
    r"|Added to the covariates|The labeled rows were drawn with the chances"
)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_UNCHECKABLE = re.compile(r"\s*The data cannot check this( either)?\.")
_OWN_OPENING = re.compile(
    r"(No|Overlap|Exclusion|Monotonicity|Missing|One|Parallel|Rows|Given|The)\b"
)


def methods_text(facts: Facts, path: PathLike | None, format: str | None) -> str:
    if format is None:
        format = "text" if path is None else _SUFFIXES.get(as_path(path).suffix.lower(), "text")
    if not isinstance(format, str) or format not in _FORMATS:
        raise InputError(
            f"format= cannot be {format!r}.{did_you_mean(format, _FORMATS)} "
            f"It takes {', '.join(_FORMATS)}."
        )
    text = "\n\n".join(map(_FORMATS[format], _Account(facts).paragraphs())) + "\n"
    before = tex_text.stand_ins(text) if format == "latex" else []
    return written("\n".join([*before, text]), path)


class _Account:
    """Each step yields the sentences that are true of this result, and may yield none."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.cite = facts, works.Citations()
        self.overview, self.procedure, self.models = facts.overview, facts.procedure, facts.models
        self.is_quantile = facts.estimand.startswith("Quantile")
        self.is_imputed = "imputation" in self.models
        self.uses_unlabeled = facts.has_unlabeled and facts.population != "labeled rows"

    def paragraphs(self) -> list[str]:
        steps = (
            *(self._estimand, self._sample, self._covariates, self._estimator, self._nuisances),
            *(self._labeling, self._posterior, self._settings, self._splitting, self._uncertainty),
            *(self._assumptions, self._software),
        )
        account = " ".join(sentence for step in steps for sentence in step())
        remarks = " ".join(self._remarks())
        cited = self.cite.listed()
        return [account, *[remarks] * bool(remarks), *["References"] * bool(cited), *cited]

    def _estimand(self) -> Iterator[str]:
        facts, phrase = self.facts, self.procedure.phrase
        leading = facts.rows[facts.rows["is_leading"]]
        terms = list(dict.fromkeys(map(str, leading["term"])))
        points = list(dict.fromkeys(filter(None, point_names(leading))))
        outcome = facts.outcomes[0]
        among = f", among {self.procedure.among}" * bool(self.procedure.among)
        if facts.is_regression:
            terms = list(dict.fromkeys(map(str, facts.rows["term"])))
            slopes = names([term for term in terms if term != INTERCEPT]) or "a constant"
            constant = "" if INTERCEPT in terms else ", with no intercept"
            yield f"We estimated a {facts.subject} of {outcome} on {slopes}{constant}."
        elif facts.estimand == "Mean outcome":
            dose, knots = facts.records["along"]["axis"], self.procedure.settings.get("knots")
            yield (
                f"We estimated the dose-response curve: the mean of {outcome} if everyone had the "
                f"same {dose}, from {points[0]} to {points[-1]}, as a natural spline"
                f"{f' with {knots} knots' if knots else ''}."
            )
        elif facts.estimand == "Mean" and facts.has_classes and len(facts.outcomes) == 1:
            yield f"We estimated the share of each class of {outcome} ({names(terms)})."
        elif facts.estimand in ("Mean", "Quantile", "Functional", "DiD"):
            yield f"We estimated {phrase}{among}."
        else:
            source = f" {self.cite(works.LATE)}" if facts.estimand == "LATE" else ""
            yield f"We estimated the {facts.subject}{source}, that is, {phrase}{among}."
        likewise = []
        if self.is_quantile and len(points) > 1:
            likewise.append(f"at the level{'s' * (len(points) > 2)} {names(points[1:])}")
        if facts.has_classes and facts.estimand != "Mean":
            likewise.append("for each other class")
        elif facts.estimand in ("ATE", "ATT", "Quantile effect") and len(terms) > 1:
            likewise.append(f"for {names(terms[1:])}")
        if len(facts.outcomes) > 1:
            likewise.append(f"for {names([*map(facts.measure, facts.outcomes[1:])])}")
        if facts.by:
            likewise.append(f"within each level of {facts.by}")
        if likewise:
            yield f"We did the same {', and '.join(likewise)}."

    def _sample(self) -> Iterator[str]:
        facts, hidden = self.facts, self.procedure.hidden
        if not facts.has_unlabeled:
            yield f"The data had {wording.count(self.overview['n_labeled'], 'observation')}."
        else:
            sizes = re.sub(r"\brow(s?)\b(?= for |, all |$)", r"observation\1", facts.sizes)
            lack = f"; the unlabeled ones lacked {names(hidden)}" if hidden else ""
            where = "" if self.procedure.is_one_table else ", from two samples"
            yield f"The data had {sizes}{where}{lack * (' for ' not in sizes)}."
            yield f"The target population was {facts.target.replace('rows', 'observations')}."
        if self.procedure.denominator_rows is not None:
            yield (
                f"Only {self.procedure.denominator_rows:,} had {facts.denominator}, which was "
                "handled as a further outcome with missing values."
            )
        if facts.options["weights"] is not None:
            yield f"Observations had the sampling weights in {facts.options['weights']}."

    def _covariates(self) -> Iterator[str]:
        covariates = self.overview["covariates"]
        if self.facts.is_regression:
            return
        if not covariates:
            yield "No covariates were used."
        elif self.facts.estimand in ("Mean", "Quantile"):
            yield f"The covariate{'s were' if covariates[1:] else ' was'} {names(covariates)}."
        else:
            yield f"We adjusted for {names(covariates)}."

    def _estimator(self) -> Iterator[str]:
        if self.facts.is_regression:
            yield from self._of_coefficients()
            return
        if self.facts.estimand == "DiD":
            yield from self._of_cohorts()
            return
        if self.uses_unlabeled and not self.is_imputed:
            yield (
                f"We used prediction-powered causal inference {self.cite(works.PPCI)}, a form of "
                f"debiased machine learning {self.cite(works.DML)} that also draws on the "
                "unlabeled observations."
            )
        else:
            yield f"We used debiased machine learning {self.cite(works.DML)}."
        if self.is_quantile:
            yield "We applied it to the chance of an outcome up to a threshold, and inverted that."
        elif self.facts.estimand == "LATE":
            record = self.facts.records["instrument"]
            yield (
                f"The estimate is the effect of the instrument {record['instrument']} on the "
                f"outcome over its effect on {record['treatment']} (first-stage F = "
                f"{record['f']:,.1f})."
            )
        elif self.facts.estimand == "Mean outcome":
            yield "The curve is the projection of the debiased scores on the spline."
        if self.is_imputed:
            yield from self._of_imputation("This estimator")

    def _of_coefficients(self) -> Iterator[str]:
        if self.is_imputed:
            yield from self._of_imputation("The regression")
        else:
            whose = " to the labeled observations" * self.facts.has_unlabeled
            yield f"The regression was fitted{whose} by {self.facts.method}."

    def _of_imputation(self, subject: str) -> Iterator[str]:
        yield (
            f"{subject} was run on the labeled observations, weighted to the target population, "
            "and corrected in the manner of prediction-powered inference "
            f"{self.cite(works.PPI, works.PPI_TUNED)}: "
            "we imputed the missing values everywhere, and added a variance-minimising multiple of "
            "the difference between the imputed estimates in the target and in the labeled "
            "observations."
        )
        given = self.overview["covariates"] if self.facts.is_regression else []
        inputs = names([*given, *self._predictions()]) if given else ""
        inputs = inputs or wording.listed(["the other variables", *self._predictions()])
        model = learners.regression(self.models["imputation"])
        yield f"Values were imputed from {inputs}, by {model}."

    def _predictions(self) -> list[str]:
        used = self.procedure.predictions
        return [f"the model predictions in {names(used)}"] if used else []

    def _of_cohorts(self) -> Iterator[str]:
        settings = self.procedure.settings
        controls = {"never": "never treated", "not-yet": "not yet treated"}
        versus = f" with those {controls[settings['controls']]}" if settings else " with controls"
        yield (
            f"Following {self.cite.by_name(works.GROUP_TIME)}, we compared the change in each "
            f"treated cohort and period{versus}, and averaged these effects overall and by time "
            "since the start of treatment."
        )
        if settings:
            base = "the one before" if settings["base"] == "previous" else "the last untreated one"
            kind = "a panel" if settings["is_panel"] else "repeated cross-sections"
            yield f"The data were {kind}; a period before treatment was compared with {base}."
        if "riesz" in self.models:
            yield f"Comparisons were made by debiased machine learning {self.cite(works.DML)}."
        elif self.overview["covariates"]:
            yield "Comparisons were adjusted by ridge regression."
        else:
            yield "Each comparison was a difference of means."
        if self.is_imputed:
            inputs = wording.listed(["the other variables", *self._predictions()])
            yield (
                f"Outcomes were predicted from {inputs} by "
                f"{learners.regression(self.models['imputation'])}, and these predictions were "
                "corrected by the weighted residuals of the labeled observations in each cohort "
                "and period."
            )

    def _nuisances(self) -> Iterator[str]:
        if "riesz" not in self.models:
            return
        regression = learners.regression(self.models["regression"])
        response = "the indicator of that event" if self.is_quantile else "the outcome"
        if self.facts.estimand == "DiD" and self.procedure.settings.get("is_panel"):
            response = "the change in the outcome"
        if "surrogate" in self.models:
            inputs = self._predictions()
            if self.procedure.denominator_predicts or not inputs:
                inputs.append(self.facts.denominator)
            yield (
                f"{wording.sentence(wording.listed(inputs))} served as a surrogate "
                f"{self.cite(works.SURROGATES)}: {response} "
                f"was regressed on the surrogate and the other variables by "
                f"{learners.regression(self.models['surrogate'])}, and the fitted values on the "
                f"other variables alone by {regression}."
            )
        else:
            yield f"{wording.sentence(response)} was modeled by {regression}."
            if self.procedure.predictions and not self.is_imputed:
                yield (
                    f"For the variables with missing values, {self._predictions()[0]} served as a "
                    f"surrogate {self.cite(works.SURROGATES)}."
                )
        if self.overview["responses"] > 1 and self.facts.options["regression"] == "auto":
            yield f"That is for {self.overview['outcome']}; each other one had its own search."
        loss = self.models["riesz"]
        sources = [
            works.AUTOMATIC_DML,
            *[works.PPCI] * (self.uses_unlabeled or "squared" not in loss),
        ]
        yield (
            "The balancing weights (the Riesz representer) were estimated directly by Riesz "
            f"regression {self.cite(*sources)}, using {learners.weights(loss)}."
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
            is_classifier = self.models.get("labeling", "").startswith("classifier")
            if options[name] not in OPTIONS[name].choices and (name != "labeling" or is_classifier):
                given.append(f"{name} = {_ADDRESS.sub('', str(options[name]))}")
        if given and not self.facts.is_plain:
            yield f"The learners were given as {wording.listed(given)}."
        if options["bounds"] is not None:
            low, high = options["bounds"]
            reach = f"be at least {low:g}" if np.isinf(high) else f"lie from {low:g} to {high:g}"
            yield f"The outcome was known to {reach}."

    def _labeling(self) -> Iterator[str]:
        kind, _, how = self.models.get("labeling", "").partition(", ")
        if kind == "known":
            source = f"as recorded in {how[8:-1]}" if how.startswith("column ") else f"at {how}"
            yield f"The probability of being labeled was taken as known, {source}."
        elif kind == "classifier":
            yield f"The probability of being labeled was estimated by {learners.regression(how)}."
        elif kind:
            yield (
                "The weights that carry the labeled observations to the target population were "
                f"estimated by balancing, using {learners.weights(how)}."
            )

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
        if self.facts.is_plain:
            return
        what = "The models other than the Bayesian one" if self.facts.has_draws else "The models"
        if folds == 1:
            yield f"{what} were fitted on the whole sample, without cross-fitting."
        else:
            again = f", and the results were averaged over {repeats} random splits" * (repeats > 1)
            yield f"{what} were cross-fitted in {folds} folds{again}."

    def _uncertainty(self) -> Iterator[str]:
        facts, record, cluster = self.facts, self.facts.records["table"], self.procedure.cluster
        clustered = f", clustered by {cluster}{clusters(facts)}" if cluster is not None else ""
        law = "the normal distribution" if np.isinf(record["df"]).all() else "Student’s t"
        if facts.has_draws:
            yield f"We report equal-tailed {facts.level} {facts.interval}s{clustered}."
        elif self.is_quantile:
            yield (
                f"The {facts.level} confidence intervals invert those of that chance "
                f"{self.cite(works.WOODRUFF)}{clustered}."
            )
        else:
            source = "come from the estimated influence function"
            if facts.is_regression:
                corrected = ", corrected for leverage" * self.is_imputed
                source = f"are robust (sandwich) ones{corrected}"
            elif self._has_finite_sample_term:
                source += ", with a finite-sample term for the fitting of the regression"
            yield (
                f"Standard errors {source}{clustered}, and {facts.level} confidence intervals use "
                f"{law}."
            )
        if np.isfinite(record["floor"]).any() and not facts.has_draws:
            yield "Intervals for ratios were formed on the log scale, by the delta method."
        if facts.estimand == "LATE":
            is_shown = any(own["row"] == 0 for own in record["fieller"])
            yield (
                f"{'For the LATE we instead report' if is_shown else 'We also computed'} the "
                f"confidence set of {self.cite.by_name(works.ANDERSON_RUBIN)}, which holds however "
                "weak the instrument."
            )
        elif record["fieller"]:
            yield (
                "Where a part of a ratio was near zero, we instead report the confidence set of "
                f"{self.cite.by_name(works.FIELLER)}."
            )
        if facts.rows["is_leading"].sum() > 1 and not facts.is_regression:
            yield "Simultaneous intervals use the distribution of the largest standardised error."

    @property
    def _has_finite_sample_term(self) -> bool:
        is_of_means = not self.is_imputed and self.facts.estimand not in ("DiD", "Mean outcome")
        return is_of_means and self.facts.options["regression"] == "auto"

    def _assumptions(self) -> Iterator[str]:
        stated = list(self.overview["assumptions"])
        if self.facts.is_regression:
            stated.pop(0)
            yield "The coefficients describe associations, and the model need not be correct."
        clauses = [_clause(text) for text in stated]
        if len(clauses) == 1:
            yield f"We assume that {clauses[0]}."
        else:
            numbered = (f"({number}) {text}" for number, text in enumerate(clauses, 1))
            yield f"The analysis assumes: {'; '.join(numbered)}."

    def _software(self) -> Iterator[str]:
        seed = f", with random seed {self.overview['seed']}" * (not self.facts.is_plain)
        yield f"We used the Python package ppci_nb, version {self.facts.version}{seed}."

    def _remarks(self) -> Iterator[str]:
        """Quoted whole, as a paraphrase could soften them."""
        notes = [note for note in self.overview["notes"] if not _OF_THE_REPORT.match(note)]
        for kind, said in (("warning", self.facts.warnings), ("note", notes)):
            if said:
                quoted = " ".join(f"“{text}”" for text in said)
                yield f"The software gave {wording.count(len(said), kind)}: {quoted}"


def _clause(assumption: str) -> str:
    text = _UNCHECKABLE.sub("", assumption).removesuffix(".")
    return text[0].lower() + text[1:] if _OWN_OPENING.match(text) else text
