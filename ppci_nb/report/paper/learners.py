"""The report's brief descriptions of fitted models, as prose. An unknown one stays as it is."""

import re

from ppci_nb import wording

_LOSS = {
    "ukl": "unnormalised Kullback–Leibler",
    "bkl": "binary Kullback–Leibler",
    "pu": "positive-unlabeled",
}
_REGRESSIONS = (
    (r"linear", "linear regression"),
    (r"linear, ridge", "ridge regression"),
    (r"gradient boosting, stopped early", "gradient boosting with early stopping"),
    (r"random forest, (.*)", r"a random forest with \1"),
    (r"neural network, (\w+), stopped early", r"neural networks (\1) with early stopping"),
    (r"Bayesian, your model ?(.*)", r"a Bayesian model of our own (\1)"),
    (r"Bayesian ([^,]*), ([^,]*)", r"a Bayesian \1 model with a \2"),
    (r"Bayesian ([^,]*), ([^,]*), (.*)", r"a Bayesian \1 model with a \2 and \3"),
)
_WEIGHTS = (
    (r"adaptive dictionary, ", "features chosen from the data, "),
    (r"(linear|polynomial|spline|forest|embedding) dictionary, ", r"\1 features, "),
    (r"fourier dictionary, ", "random Fourier features, "),
    (r"nystroem dictionary, ", "Nyström features, "),
)


def regression(description: str) -> str:
    if description.startswith("penalised "):
        model, *terms = description.split(" + ")
        found = f" (typically with {wording.listed(terms)})" if terms else ""
        return f"an adaptive {model} regression{found}"
    for pattern, prose in _REGRESSIONS:
        if match := re.fullmatch(pattern, description):
            return match.expand(prose).removesuffix(" ()")
    return description


def weights(description: str) -> str:
    for pattern, prose in _WEIGHTS:
        description = re.sub(f"^{pattern}", prose, description)
    description = re.sub(r", ([^,]* loss)", r" and the \1", description, count=1)
    return re.sub(r"\b(ukl|bkl|pu)(?= loss)", lambda name: _LOSS[name[0]], description)
