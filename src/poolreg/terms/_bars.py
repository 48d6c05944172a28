"""Random effects in the text of a formula, in lme4's notation."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from poolreg._errors import DataError
from poolreg.terms._syntax import LITERALS, parse_sides

_USAGE = "Add a random effect as a term of its own, as in '~ x + (1 | site)'."


class RandomCall(NamedTuple):
    """A random effect as it is written, such as (1 + x | site)."""

    effects: str  # a formula, such as "~ 1 + x"
    columns: tuple[str, ...]  # that identify a cluster
    label: str  # of the group
    correlated: bool


def split_random(text: str) -> tuple[str, tuple[RandomCall, ...]]:
    """The formula without its random effects, and those effects."""
    if "|" not in text:
        return text, ()
    # Strings and quoted names are blanked out, so that their brackets and bars do not count.
    masked = re.sub(LITERALS, lambda match: "_" * len(match[0]), text)
    calls: list[RandomCall] = []
    fixed = ""
    read_to = 0
    for start, bar, end in _parentheses_with_a_bar(masked, text):
        before, after = masked[:start].rstrip(), masked[end:].lstrip()
        if re.search(r"[\w)\]]$", before):  # these are a function's arguments, as in I(a | b)
            continue
        if before[-1:] not in "+~" or after[:1] not in "+-":
            raise DataError(f"Cannot read {text[start:end]} in {text!r}. {_USAGE}")
        if before.endswith("+"):  # the term goes, and its plus sign with it
            fixed += text[read_to : len(before) - 1]
        else:  # it is the first term, and the intercept takes its place
            fixed += text[read_to:start] + "1"
        effects, groups = text[start + 1 : bar.start()], text[bar.end() : end - 1]
        calls += _calls(effects, groups, correlated=bar[0] == "|")
        read_to = end
    return fixed + text[read_to:], tuple(calls)


def _parentheses_with_a_bar(masked: str, text: str) -> Iterator[tuple[int, re.Match[str], int]]:
    """The start, last bar and end of each outermost pair that directly holds a | or ||."""
    depth = start = 0
    bar = None
    for match in re.finditer(r"[(\[{]|[)\]}]|\|\|?", masked):
        if match[0] in "([{":
            depth += 1
            if depth == 1:
                start = match.start()
                bar = None
        elif match[0] in ")]}":
            depth -= 1
            if depth == 0 and bar and match[0] == ")":
                yield start, bar, match.end()
        elif depth == 0:
            raise DataError(f"The formula {text!r} has a | outside parentheses. {_USAGE}")
        elif depth == 1:
            bar = match


def _calls(effects: str, groups: str, *, correlated: bool) -> list[RandomCall]:
    """A call for each term of `groups`, so that (1 | region/site) makes two."""
    if not effects.strip() or not groups.strip() or "|" in re.sub(r"\(.*\)", "", effects):
        raise DataError(f"Cannot read ({effects}|{groups}). {_USAGE}")
    calls = []
    for term in parse_sides("~ " + groups).right:
        names = [code.factor_column if code.source else code.label for code in term.factors]
        columns = tuple(name for name in names if name is not None)
        if len(columns) < len(names):
            raise DataError(f"Clusters are named by columns. Make {term.label} a column first.")
        if columns:
            label = ":".join(columns[::-1] if "/" in groups else columns)
            calls.append(RandomCall("~ " + effects, columns, label, correlated))
    if not calls:
        raise DataError(f"({effects}|{groups}) names no column of clusters. {_USAGE}")
    return calls
