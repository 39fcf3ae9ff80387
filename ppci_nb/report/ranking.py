"""The players of a `versus` term in order, each with the ranks that it could truly have."""

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer, Contest
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.tails import critical_value, share_below
from ppci_nb.display.topic import Record, Records, Section, Table, Topic

_DRAWS, _MAX_SHOWN = 10_000, 40


def distil(answer: Answer) -> Record | None:
    if not answer.contests:
        return None
    return _ranks(answer.contests[0], answer.estimates, answer.design.level, answer.design.seed)


def _ranks(contest: Contest, estimates: Estimates, level: float, seed: int) -> Record:
    """From simultaneous intervals for the differences of all pairs, so that all hold together."""
    players = estimates.take(contest.rows.tolist())
    scores, covariance = np.append(players.values, 0.0), np.pad(players.covariance, (0, 1))
    df = np.append(players.df, np.inf)
    se = np.sqrt((np.add.outer(np.diag(covariance), np.diag(covariance)) - 2 * covariance).clip(0))
    se[se == 0] = np.inf
    rng = np.random.default_rng(seed)
    errors = rng.multivariate_normal(0 * scores, covariance, _DRAWS, check_valid="ignore")
    largest = np.max([np.max((errors[:, [j]] - errors) / se[j], axis=1) for j in range(len(se))], 0)
    each = 1 - 2 * share_below(-np.quantile(largest, level), np.inf)
    beats = np.subtract.outer(scores, scores) / se > critical_value(
        float(each), np.minimum.outer(df, df)
    )
    order = np.argsort(-scores, kind="stable")
    return {
        "player": [contest.players[place] for place in order],
        "score": scores[order],
        "best_rank": 1 + beats.sum(axis=0)[order],
        "worst_rank": len(scores) - beats.sum(axis=1)[order],
        "reference": contest.players[-1],
    }


def frame(records: Records) -> pd.DataFrame:
    record = records["ranking"]
    columns = {name: record[name] for name in ("player", "score", "best_rank", "worst_rank")}
    return pd.DataFrame(
        columns, pd.RangeIndex(1, len(record["player"]) + 1, name="rank"), copy=True
    )


def section(records: Records) -> Section:
    level, se = wording.level(records["overview"]["level"]), records["overview"]["se"]
    cells = [
        [
            f"{row.Index}. {wording.shortened(row.player)}",
            wording.number(row.score, se),
            f"{row.best_rank}" + f" to {row.worst_rank}" * (row.worst_rank > row.best_rank),
        ]
        for row in frame(records)[:_MAX_SHOWN].itertuples()
    ]
    return Section(
        "Ranking",
        f"Scores are against {records['ranking']['reference']}. With {level} confidence, every "
        "true rank is within its range.",
        tables=[Table(["", "Score", "Possible ranks"], cells)],
    )


TOPIC = Topic("ranking", distil, section, diagnostics={"ranking": frame})
