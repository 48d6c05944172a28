"""The options that describe the assay."""

from __future__ import annotations

import argparse
from collections.abc import Callable

import poolreg as pr


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_assay(add: Callable[..., object], help: str) -> None:
    for rate in "--sensitivity", "--specificity":
        add(rate, type=_number_or_word, default=1.0, help=help)


def assay_of(options: argparse.Namespace) -> pr.Assay:
    return pr.Assay(options.sensitivity, options.specificity)
