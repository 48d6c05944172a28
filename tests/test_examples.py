"""Every example in the README, the docs and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import poolreg as pr
from docs.pages import FLAGS, PAGES, pictures, run
from poolreg.simulation._example import screening_programme

matplotlib.use("agg")
MODULES = [m.name for m in pkgutil.walk_packages(pr.__path__, "poolreg.") if "__" not in m.name]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    plt.close("all")
    text = page.read_text()
    for name in pictures(page):
        assert (tmp_path / name).exists() and f"images/{name})" in text
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), f"broken link to {target}"


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name, tmp_path, monkeypatch):
    """Examples may use np, pd, pr, and `screening`, the demo's data."""
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "pd": pd, "pr": pr, "screening": screening_programme(3000)}
    module = importlib.import_module(name)
    assert not doctest.testmod(module, extraglobs=names, optionflags=FLAGS, verbose=False).failed
