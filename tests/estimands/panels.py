"""A panel with staggered starts, several outcomes and their true effects."""

import numpy as np
import pandas as pd
from scipy.special import expit

_PERIODS = 3
_CLASSES = np.array(["low", "middle", "top"], dtype=object)


def panel(rng: np.random.Generator, units: int) -> pd.DataFrame:
    """Trends follow z, and so does the start. `_effect` columns are the true effects."""
    x, z, level = rng.normal(size=(3, units))
    start = np.where(rng.random(units) < expit(0.5 * z), rng.choice([2, 3], units), 0)
    of_unit = {"x": x, "z": z, "start": start, "g": rng.choice(["a", "b"], units, p=[0.55, 0.45])}
    unit, time = np.divmod(np.arange(units * _PERIODS), _PERIODS)
    frame = pd.DataFrame(of_unit).iloc[unit].reset_index(drop=True)
    frame = frame.assign(unit=unit, time=time + 1, u=level[unit])
    since = np.where(
        (frame.start > 0) & (frame.time >= frame.start), frame.time - frame.start + 1, 0
    )
    effect, trend = np.where(frame.g == "a", 1.0, 0.4) * since, time * (0.3 + 0.5 * frame.z)
    y = frame.u + frame.x + trend + effect + rng.normal(size=len(unit))
    low = 0.3 + 0.04 * time * np.tanh(frame.z) + 0.08 * np.tanh(frame.u) + 0.06 * effect
    draw = rng.random(len(unit))
    return frame.assign(
        y=y,
        y2=0.7 * y + 0.7 * rng.normal(size=len(unit)),
        k=_CLASSES[1 * (draw > low) + 1 * (draw > 0.75)],
        y_effect=effect,
        y2_effect=0.7 * effect,
        low_effect=0.06 * effect,
        middle_effect=-0.06 * effect,
        top_effect=0.0,
    )
