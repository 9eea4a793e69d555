"""Run the code of some pages and write its output into them: python scripts/run_docs.py PAGE ...

What a ``python`` block prints goes into the ``text output`` block that follows it. What it draws
goes into the image that follows it, as in ``![A forest plot](images/forest.png)``.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n*```text output\n(?P<output>(?s:.*?))^```\n)?"
    r"(?:\n*!\[[^\]]*\]\((?P<image>[^)]+)\)\n)?",
    re.MULTILINE,
)


def rendered(page, *, draw=False):
    """The page with fresh output. With `draw`, its images are written too."""
    from matplotlib import pyplot

    text, scope, pieces, done = page.read_text("utf-8"), {"__name__": "__main__"}, [], 0
    for number, block in enumerate(BLOCK.finditer(text), 1):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], f"{page.name}, block {number}", "exec"), scope)
        if block["output"] is not None:
            lines = [line.rstrip() + "\n" for line in printed.getvalue().rstrip().splitlines()]
            pieces += [text[done : block.start("output")], *lines]
            done = block.end("output")
        if draw and block["image"] and pyplot.get_fignums():
            pyplot.savefig(page.parent / block["image"], dpi=110, metadata={"Software": None})
        pyplot.close("all")
    return "".join([*pieces, text[done:]])


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # some pages write files
        for page in pages:
            page.write_text(rendered(page, draw=True), "utf-8")
        os.chdir(ROOT)
