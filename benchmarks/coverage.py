"""Do the default intervals cover, and how wide are they? On simulated studies."""

from functools import partial

import numpy as np
from scipy.stats import norm

import ppci_nb as ppci
from benchmarks import public
from benchmarks.designs import EFFECT, MEAN, Study, documents, effects, experiments, fixed
from benchmarks.designs.effects import predicted, sampled
from benchmarks.designs.random_studies import draw
from benchmarks.harness import Rows, Run, coverage_rows, figure
from benchmarks.methods import Z_95, Answer, Summary, from_ends, labels_alone, oracle, ours

PAGE = "accuracy.md"


@figure(PAGE)
def random_studies(run: Run) -> Rows:
    own, best = run.records(draw, 300, ours, oracle)
    groups = {"**All**": (own, best)}
    for trait in ("estimand", "labeling"):
        for name, some in own.groupby(trait):
            groups[name[0].upper() + name[1:]] = some, best.loc[some.index]
    groups["**Hard**"] = run.records(partial(draw, is_hard=True), 40, ours, oracle)
    rows = []
    for name, both in groups.items():
        summary, bound = map(Summary.of, both)
        cells = summary.cells("Draws", "Coverage") | summary.over(bound)
        rows.append({"Studies": name} | cells | summary.cells("Warns", "Silent"))
    run.headline |= {"random": rows[0], "hard": rows[-1]}
    return rows


def cuped(study: Study) -> Answer:
    """Least squares on the treatment and the earlier outcome, with a sandwich variance."""
    rows = study.call["data"]
    x = np.column_stack([rows.d, np.ones(len(rows)), rows.before])
    weights = np.linalg.pinv(x)
    beta = weights @ rows.y
    margin = Z_95 * np.linalg.norm(weights[0] * (rows.y - x @ beta))
    return from_ends(beta[0] - margin, beta[0] + margin)


@figure(PAGE)
def trials(run: Run) -> Rows:
    known, survival = experiments.known_assignment, experiments.survival
    surrogates = partial(experiments.surrogates, is_curved=True)
    with_cuped = {
        "Known assignment, linear outcome": partial(known, kind="linear"),
        "Curved outcome": partial(known, kind="curved"),
    }
    roles = {"predictions": "guess", "covariates": ["x1", "x2", "x3"]}
    few_labels = partial(sampled, layout="one table", sizes=(500, 9500), **roles)
    dear = {
        "5% labeled, biased predictions": few_labels(effects.trial(effects.biased)),
        "Wild, misleading predictions": few_labels(effects.trial(effects.adversarial)),
    }
    others = {
        "Assigned by cluster": partial(known, kind="clustered", cluster="site"),
        "By stratum, wrong regression": partial(known, kind="stratified", regression="linear"),
        "50 looks, all together": experiments.fifty_looks,
        "`SurrogateIndex`": partial(experiments.surrogates, is_curved=False),
        "With a wrong regression": partial(surrogates, regression="linear"),
        "`Survival`": survival,
        "Wrong model of the event": partial(survival, wrong="event"),
        "Wrong model of censoring": partial(survival, wrong="censoring"),
        "A confounder in a subsample": experiments.case_cohort,
    }
    rows = coverage_rows(run, with_cuped, 100, cuped) + coverage_rows(run, dear, 100, labels_alone)
    return rows + coverage_rows(run, others, 100)


@figure(PAGE)
def coded_documents(run: Run) -> Rows:
    linear = partial(documents.regression, family="linear")
    logistic = partial(documents.regression, family="logistic", labeling="chance")
    effect = partial(documents.coded, outcome="score", estimand=ppci.ATE("stance"), labels=600)
    uniform = {
        "Linear `Coefficients`": linear,
        "Poisson": partial(documents.regression, family="poisson"),
        "Useless predictions": partial(linear, predictions={"score": "useless"}),
        "Clusters": partial(linear, cluster="author"),
        "A predicted term": partial(linear, hidden=["stance"]),
        "Three, and the outcome": partial(linear, hidden=["stance", "topic", "tone", "score"]),
        "`ATE`, predicted treatment": partial(effect, hidden=["stance"]),
        "`Quantile`, mass at zero": partial(documents.quantiles, outcome="spend"),
        "A share of tweets, by `Text`": documents.share_of_tweets,
    }
    uneven = {
        "Labels follow a covariate": partial(linear, tilt=documents.by_x1),
        "Logistic, known unequal chances": partial(logistic, tilt=documents.by_prediction),
    }
    return coverage_rows(run, uniform, 100, labels_alone) + coverage_rows(run, uneven, 100)


@figure(PAGE)
def embeddings(run: Run) -> Rows:
    behind = partial(documents.behind_an_embedding, size=run.size(3000))
    milder = {
        "Straight, warped embedding": partial(behind, is_curved=False),
        "Curved, plain embedding": partial(behind, is_curved=True, is_warped=False),
    }
    worst = {"Curved, warped embedding": partial(behind, is_curved=True)}
    titles = "Draws", "Coverage", "Warns", "Silent"
    rows = coverage_rows(run, milder, 6, titles=titles)
    rows += coverage_rows(run, worst, 14, titles=titles)
    run.headline["embedding"] = rows[-1]
    return rows


@figure(PAGE)
def another_population(run: Run) -> Rows:
    with_oracle = {
        "An effect, shifted 0.35 SD": fixed.design("Shifted"),
        "Shifted 1 SD": fixed.design("Shifted far"),
        "A mean, shifted 0.35 SD": fixed.design("A shifted mean"),
    }
    dropouts = partial(experiments.dropouts, follow_early=True)
    others = {
        "A trial with dropouts": partial(dropouts, follow_early=False, propensity=0.5),
        "Who follow an early measure": dropouts,
        "And a wrong regression": partial(dropouts, regression="linear"),
        "Restricted mean survival": partial(experiments.survival, shift=0.4, summary="rmst"),
        "Coefficients": partial(documents.regression, family="linear", target="unlabeled"),
    }
    return coverage_rows(run, with_oracle, 100, oracle) + coverage_rows(run, others, 100)


@figure(PAGE)
def other_designs(run: Run) -> Rows:
    clustered, observational = effects.clustered, effects.observational
    tilted = partial(sampled, layout="one table", tilt=effects.by_x2)
    unequal = clustered(20, 1.0, randomised=False)
    regions = tilted(effects.grouped(observational), by="region")
    ate, late = ppci.ATE("d"), ppci.LATE("d", "offer")
    functional = ppci.Functional(effects.effect_where_x1_is_positive)
    outcomes, lift = effects.outcomes, ppci.ATE("d", scale="lift")
    weak, strong = effects.instrumented(0.03, 0.3), effects.instrumented(0.5, 0.2)
    designs = {
        "40 clusters, two tables": sampled(clustered(20), "two tables", cluster="site"),
        "Unequal, confounded clusters": sampled(unequal, "labeled", cluster="site"),
        "Sampling weights": tilted(effects.surveyed_by_covariates, weights="w"),
        "Four groups": effects.of_groups(regions, [1, 1, 1, 1]),
        "Three arms": effects.of_groups(tilted(effects.three_arms), [1, 3, 2]),
        "Risk ratio, 5% events": outcomes(["rare"], ppci.ATE("d", scale="ratio")),
        "Lift, by TMLE": outcomes(["revenue"], lift, method="tmle", predictions="forecast"),
        "`ATT`, as a ratio": outcomes(["revenue"], ppci.ATT("d", scale="ratio")),
        "Revenue per visit": outcomes(["revenue"], ate, per="visits", cluster="school"),
        "Two outcomes": outcomes(["revenue", "score"], ate),
        "`APE`": outcomes(["event"], ppci.APE("d", effects.treat_the_high, scale="lift")),
        "`Shift`": predicted(effects.dosed, ppci.Shift("d", by=1), effects.gain_of_one_more),
        "`DoseResponse`": predicted(effects.dosed, ppci.DoseResponse("d"), effects.response),
        "`Functional`": tilted(observational, truth=0.5 + 1.5 * norm.pdf(0), estimand=functional),
        "Quantile effects": partial(documents.quantiles, outcome="score", treatment="stance"),
        "`LATE`": predicted(strong, late, 1),
        "A weak instrument": predicted(weak, late, 1),
        "`DiD`, staggered": effects.staggered(),
        "Cross-sections": effects.cross_sections(),
        "`curve`": effects.effect_curve(),
        "`projection`": effects.effect_slopes(),
        "`learn_policy`": effects.learned_rule(),
        "`sensitivity`": effects.hidden_confounder,
    }
    return coverage_rows(run, designs, 60, titles=("Coverage", "Together", "Warns", "Silent"))


@figure(PAGE, files=["politeness.csv"])
def chosen_labels(run: Run) -> Rows:
    trial, judged = documents.trial, MEAN | {"predictions": "guess"}
    rare = trial(lambda r: -2.6 + 0.5 * r.x1, lambda r: np.exp(0.4 * r.x2) * (1 + 0.5 * r.d))
    normal = documents.amounts(lambda rng, size: 0.7 * rng.normal(size=size))
    heavy = documents.amounts(lambda rng, size: rng.standard_t(3, size))
    cases = {
        "8% treated, uneven noise": (rare, 1.0, EFFECT, (300, 500), 10_000),
        "Whole schools": (documents.schools, 1.0, EFFECT | {"cluster": "school"}, (400, 400)),
        "A mean, heavy tails": (heavy, 0.0, judged),
        "100 handpicked labels first": (normal, 0.0, judged, (400,), 5000, 100),
        "A judge with few errors": (documents.rare_errors, 0.315, judged),
        "A median": (normal, 0.0, judged | {"estimand": ppci.Quantile()}),
        "Politeness, a rare term": public.politeness_to_choose_from(run.folder),
    }
    rows = []
    for name, case in cases.items():
        (aimed,) = run.records(documents.chosen(*case), 40, ours)
        (uniform,) = run.summaries(documents.chosen(*case, is_uniform=True), 40, ours)
        own = Summary.of(aimed)
        cells = {"Study": name} | own.cells("Coverage") | own.over(uniform)
        rows.append(cells | {"Forecast": f"{aimed.forecast.mean() / own.width:.2f}"})
    return rows
