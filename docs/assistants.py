"""The manual for AI assistants: `llms.txt`, the pages as Markdown, and all of them in one file.

`llms.txt` is the contents page, in the layout of llmstxt.org. `make docs` puts these in the site.
"""

import re
import shutil
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent
LINK = re.compile(r"\]\(([^)#]+)")


def contents() -> str:
    """The index, with its summary as a quotation and its links from the site's root."""
    title, summary, rest = (HERE / "index.md").read_text("utf-8").split("\n\n", 2)
    rest = LINK.sub(lambda link: f"]({_from_root(link[1])}", rest)
    whole = "## Optional\n\n- [The whole manual](llms-full.txt): every page in one file\n"
    return "\n\n".join([title, f"> {' '.join(summary.split())}", rest.rstrip(), whole])


def pages() -> list[str]:
    """Those that the index links to, in its order."""
    linked = LINK.findall((HERE / "index.md").read_text("utf-8"))
    return list(dict.fromkeys(map(_from_root, linked)))


def write(site: Path) -> None:
    (site / "llms.txt").write_text(contents(), "utf-8")
    texts = [f"<!-- {page} -->\n\n{(ROOT / page).read_text('utf-8')}" for page in pages()]
    (site / "llms-full.txt").write_text("\n".join(texts), "utf-8")
    # A page's own links lead to the index and the notebooks too.
    notebooks = [path.relative_to(ROOT) for path in ROOT.glob("tutorials/*.ipynb")]
    for page in ("docs/index.md", *pages(), *notebooks):
        (site / page).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / page, site / page)


def _from_root(target: str) -> str:
    return (HERE / target).resolve().relative_to(ROOT.resolve()).as_posix()
