"""Draw the manual's plots from its own examples: `python docs/images/draw.py`."""

import re
from pathlib import Path

HERE = Path(__file__).parent
PICTURES = {
    "who-benefits": "effect-curve",
    "instruments": "late",
    "difference-in-differences": "event-study",
    "dose-response": "dose-response",
}

for page, picture in PICTURES.items():
    text, names = (HERE.parent / f"{page}.md").read_text("utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    (HERE / f"{picture}.png").write_bytes(names["figure"]._repr_png_()[0])
