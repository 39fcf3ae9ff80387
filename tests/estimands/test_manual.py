import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "estimands.md"


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_the_examples_run_and_find_the_truth():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    skill, trained = names["skill"], names["trained"]
    truths = {
        "in_study": 2,
        "in_census": 2.3,
        "against_today": (((skill > -1) - trained) * (2 + skill)).mean(),
        "per_hour": 0.5,
        "one_more": 0.5,
        "spread_out": 0.5,
        "custom": ((skill > 0) * (2 + skill)).mean(),
    }
    for name, truth in truths.items():
        assert abs(names[name].estimate - truth) < 3.5 * names[name].se < 0.6, name
