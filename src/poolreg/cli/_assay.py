"""The options that describe the assay."""

from __future__ import annotations

import argparse
from collections.abc import Callable

import poolreg as pr


def _rate(text: str) -> float | str | pr.Validated:
    """A number, a validation study's counts as in 103/122, or a word."""
    try:
        numbers = [float(part) for part in text.split("/", 1)]
    except ValueError:
        return text
    try:
        return pr.Validated(*numbers) if len(numbers) == 2 else numbers[0]  # type: ignore[arg-type]
    except pr.DataError:
        raise argparse.ArgumentTypeError(
            f"{text} is impossible. Give the specimens that the assay got right, and then all that "
            "were tried, as in 103/122"
        ) from None


def add_assay(add: Callable[..., object], help: str) -> None:
    for rate in "--sensitivity", "--specificity":
        add(rate, type=_rate, default=1.0, help=help)


def assay_of(options: argparse.Namespace) -> pr.Assay:
    return pr.Assay(options.sensitivity, options.specificity)
