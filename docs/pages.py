"""Runs the examples of a page, for the tests and for the pictures."""

import doctest
import re
from pathlib import Path

from poolreg.cli import main

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def run(page):
    """In the current folder. A page's blocks share their names.

    ```python blocks run, and ```pycon blocks must also match. Of ```sh blocks, only the one that
    makes the simulated export runs.
    """
    names = {"__name__": "__main__"}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    for kind, code in blocks:
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, page.name, 0)
            assert not doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed
            names = test.globs
        elif code == "poolreg demo --export export.csv\n":
            assert not main(code.split()[1:])


def pictures(page):
    """The names of the files in images/ that a page's code saves."""
    return re.findall(r'savefig\("(.+?)"', page.read_text())
