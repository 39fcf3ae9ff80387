"""Users' labels, such as groups and the names of columns, as plain data in a record."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd


def stored(label: Any) -> Any:
    """Times and intervals come back as such, and other objects as text."""
    if isinstance(label, datetime.datetime):
        return {"time": label.isoformat()}
    if isinstance(label, pd.Interval):
        return {"ends": [stored(label.left), stored(label.right)], "closed": label.closed}
    return label if isinstance(label, str | int | float | np.number | np.bool_) else str(label)


def restored(label: Any) -> Hashable:
    if not isinstance(label, dict):
        return label
    if "time" in label:
        return pd.Timestamp(label["time"])
    return pd.Interval(*map(restored, label["ends"]), closed=label["closed"])
