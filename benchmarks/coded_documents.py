"""A population of documents that a model has coded, with errors that follow the other columns.

Every column has its true value, and `<column>_hat` is the model's. `stance` is a confounded
treatment, `topic` a confounder with three classes, and `tone` a continuous one.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

TOPICS = np.array(["economy", "health", "sport"])
ROWS_PER_AUTHOR = 25


def documents(
    size: int,
    rng: np.random.Generator,
    *,
    clustered: bool = False,
    shift: float = 0.0,
    stance: int | None = None,
) -> pd.DataFrame:
    """`shift` moves the mean of x1, and `stance` sets the treatment in every row."""
    author = np.arange(size) // ROWS_PER_AUTHOR

    def noise() -> np.ndarray:
        own, shared = rng.normal(size=size), rng.normal(size=author[-1] + 1)[author]
        return 0.8 * own + 0.6 * shared if clustered else own

    def coin(chance: np.ndarray) -> np.ndarray:
        return (rng.random(size) < chance).astype(int)

    x1, x2, flag = shift + noise(), rng.normal(size=size), coin(np.full(size, 0.3))
    chances = softmax(np.column_stack([0 * x1, 0.6 * x1, 0.5 * x2 - 0.3]), axis=1)
    topic = np.sum(rng.random((size, 1)) > chances.cumsum(axis=1), axis=1)
    tone = 0.4 * x1 - 0.3 * flag + noise()
    observed = coin(expit(0.5 * x1 - 0.3 * x2 + 0.6 * (topic == 1) + 0.4 * tone - 0.3))
    d = observed if stance is None else np.full(size, stance)
    index = 0.6 * x1 + 0.25 * x1**2 - 0.4 * x2 + 0.5 * flag + 0.4 * tone - 0.6 * (topic == 2)
    index += d * (0.8 + 0.3 * x2) + 0.5 * (topic == 1) - 0.8
    score = index + (0.7 + 0.4 * flag) * noise()
    latent = index + 1.7 * noise()
    rows = pd.DataFrame(
        {"x1": x1, "x2": x2, "flag": flag, "topic": TOPICS[topic], "tone": tone, "stance": d}
    ).assign(
        region=rng.choice(["north", "south", "west"], size, p=[0.5, 0.3, 0.2]),
        author=author,
        score=score,
        event=(latent > 0).astype(int),
        count=rng.poisson(np.exp(0.35 * latent.clip(max=6))),
        spend=np.where(score > 0, np.exp(0.6 * score), 0.0),
        rating=np.round(3 + 0.7 * score).clip(1, 5),
    )

    def blurred(values: np.ndarray, sd: float) -> np.ndarray:
        return values + 0.3 * x1 + sd * rng.normal(size=size)

    mistaken = coin(expit(-2.0 + 0.6 * x2 + 0.5 * score.clip(-2, 2)))
    return rows.assign(
        score_hat=0.5 + 0.8 * blurred(score, 0.6),
        event_hat=(blurred(latent, 0.8) > -0.4).astype(int),
        count_hat=np.exp(0.8 * blurred(np.log(rows["count"] + 0.5), 0.4)),
        spend_hat=np.exp(0.6 * blurred(score, 0.5)),
        rating_hat=np.round(3 + 0.7 * blurred(score, 0.5)).clip(1, 5),
        stance_hat=np.where(coin(expit(-2.4 + 0.5 * x1 + 0.6 * score.clip(-2, 2))), 1 - d, d),
        topic_hat=TOPICS[(topic + mistaken) % 3],
        tone_hat=0.8 * blurred(tone + 0.25 * score, 0.5),
        useless=rng.standard_t(2, size),
        nearly_perfect=np.where(coin(np.full(size, 0.01)), 1 - rows.event, rows.event),
    )
