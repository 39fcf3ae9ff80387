"""Made-up reviews, whose words tell a mood and, less surely, a label."""

import numpy as np
import pandas as pd

_FIRST_LETTER = {"latin": "a", "cyrillic": "а", "chinese": "一"}


def reviews(size=1500, seed=0, script="latin"):
    """`happy` is `truth` in a fifth of the rows."""
    letters = np.random.default_rng(0).integers(26, size=(400, 5)) + ord(_FIRST_LETTER[script])
    words = np.array(["".join(map(chr, word)) for word in letters])
    rng = np.random.default_rng(seed)
    mood = rng.integers(2, size=size)
    truth = 1.0 * (rng.random(size) < 0.25 + 0.4 * mood)
    told = np.where(rng.random((size, 3)) < 0.93, truth[:, None], 1 - truth[:, None]).astype(int)
    of_mood = 20 + 3 * mood[:, None] + rng.integers(3, size=(size, 2))
    filler = rng.integers(30, 400, (size, 8))
    chosen = np.hstack([6 * told + rng.integers(6, size=(size, 3)), of_mood, filler])
    space = "" if script == "chinese" else " "
    return pd.DataFrame(
        {
            "review": [space.join(row) for row in words[rng.permuted(chosen, axis=1)]],
            "mood": mood,
            "shop": rng.integers(100, size=size),
            "weight": rng.uniform(0.5, 2, size),
            "truth": truth,
            "happy": np.where(rng.random(size) < 0.2, truth, np.nan),
        }
    )
