"""The code that the docs print."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def code_under(page, heading):
    """The first block of Python after that heading."""
    _, section = re.split(rf"^#+ {re.escape(heading)}\n", (DOCS / page).read_text("utf-8"), flags=re.M)
    return re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]
