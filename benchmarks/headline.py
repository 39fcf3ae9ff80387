"""The README's headline figures, from the values that the other figures last measured."""

import json
import textwrap
from pathlib import Path
from typing import Any

from benchmarks import pages

STORE = Path(__file__).with_name("headline.json")

BULLETS = [
    "**The example above.** Over [{first_example[Draws]} draws](docs/accuracy.md#the-first-example)"
    " of its 600 labels, the interval is {first_example[narrower]} narrower than with the labels"
    " alone, as if you had about {first_example[worth]}.",
    "**Coverage.** In [{random[Draws]} random studies](docs/accuracy.md#random-studies), 95%"
    " intervals covered {random[Coverage]}, with {random[Error]} times the error of an oracle that"
    " knows the true models. Gross misses with no warning: {random[Silent]}. In {hard[Draws]}"
    " studies built to be hard: {hard[Coverage]}, {hard[Error]} times and {hard[Silent]}.",
    "**[Beside other packages](docs/peers.md).** The error was below DoubleML's and EconML's in"
    " {effects[wins]} of {effects[designs]} designs, on which our defaults were developed. In"
    " {means[cases]} cases of a mean with a judge, our lowest coverage was {means[lowest][0]} and"
    " GLIDE's {means[lowest][1]}. GLIDE is far faster, and was narrower in {means[narrower]}.",
    "**The worst silent failures.** With [a curved confounder behind an"
    " embedding](docs/accuracy.md#documents), coverage was {embedding[Coverage]} and"
    " {embedding[Warns]} of fits warned. With [predictions partly fitted to the"
    " labels](docs/accuracy.md#what-the-warnings-catch), it was {memorised[Coverage]} and"
    " {memorised[Warns]} warned.",
    "**[Speed](docs/speed.md).** An effect from 5,000 labels takes {effect[CPU seconds]} CPU"
    " seconds. Streaming {large[Unlabeled rows]} unlabeled rows takes {large[CPU seconds]}, in"
    " {large[Peak MB]} MB.",
]


def stored() -> dict[str, Any]:
    return json.loads(STORE.read_text("utf-8"))


def bullets(values: dict[str, Any]) -> str:
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(bullet.format_map(values)) for bullet in BULLETS)


def update(measured: dict[str, Any]) -> None:
    values = stored() | measured
    lines = [f"  {json.dumps(name)}: {json.dumps(values[name])}" for name in sorted(values)]
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    pages.write(pages.ROOT / "README.md", "headline", bullets(values))
