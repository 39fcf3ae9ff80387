import re
from pathlib import Path

from ppci_nb.data import limits

DOCS = Path(__file__).parents[2] / "docs"


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in ("input.md", "scale.md"):
        blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
        assert blocks
        exec("\n".join(blocks), {})


def test_the_stated_limit_is_the_real_one():
    assert f"{limits.MAX_CELLS // 10**6} million numbers" in (DOCS / "input.md").read_text("utf-8")
