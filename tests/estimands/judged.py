"""A table of systems by items, with a judge that has its favourites."""

import numpy as np
import pandas as pd


def answers(seed=0, systems=5, items=200, labeled=0.3, step=0.3):
    """System k's true mean is k × step, and the judge adds one to the first system's scores."""
    rng = np.random.default_rng(seed)
    item, system = np.divmod(np.arange(items * systems), systems)
    truth = step * system + rng.normal(size=items)[item] + 0.5 * rng.normal(size=len(item))
    return pd.DataFrame(
        {
            "item": item,
            "system": [f"s{k}" for k in system],
            "judge": truth + (system == 0) + 0.4 * rng.normal(size=len(item)),
            "truth": truth,
            "y": np.where(rng.random(len(item)) < labeled, truth, np.nan),
        }
    )


def codes(messages):
    return [message.code for message in messages]
