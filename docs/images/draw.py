"""Draws the pictures again from the pages' own code: python -m docs.images.draw"""

import contextlib
import shutil
import tempfile

import matplotlib.pyplot as plt

from docs.pages import DOCS, PAGES, pictures, run

for page in filter(pictures, PAGES):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run(page)
        for name in pictures(page):
            shutil.copyfile(name, DOCS / "images" / name)
    plt.close("all")
