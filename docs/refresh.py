"""Run the manual's examples, and rewrite the output and the pictures that stand under them.

Give it pages, as in ``python docs/refresh.py README.md docs/tutorial.md``.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?P<output>\n```text\n(?s:.*?)^```\n)?"
    r"(?P<picture>\n!\[.*\]\((?P<file>.*)\)\n)?",
    re.MULTILINE,
)


def refresh(page):
    names = {"__name__": "__main__"}

    def rerun(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["file"]:
            pyplot.savefig(page.parent / example["file"], dpi=100)
        pyplot.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{example['code']}```\n{output}{example['picture'] or ''}"

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = EXAMPLE.sub(rerun, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
