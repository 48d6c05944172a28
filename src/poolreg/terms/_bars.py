"""Random effects in the text of a formula, in lme4's notation."""

import re
from typing import NamedTuple

from poolreg._errors import DataError
from poolreg.terms._syntax import LITERALS, parse_sides

_USAGE = "Add a random effect as a term of its own, as in '~ x + (1 | site)'."


class RandomCall(NamedTuple):
    effects: str  # a formula, such as "~ 1 + x"
    columns: tuple[str, ...]  # that identify a cluster
    label: str  # of the group
    correlated: bool


def split_random(text: str) -> tuple[str, tuple[RandomCall, ...]]:
    """The formula without its random effects, and those."""
    if "|" not in text:
        return text, ()
    plain = re.sub(LITERALS, lambda match: "_" * len(match[0]), text)
    calls: list[RandomCall] = []
    rest, done, depth, opened, bar = "", 0, 0, 0, None
    for match in re.finditer(r"[(\[{]|[)\]}]|\|\|?", plain):
        before = plain[:opened].rstrip()
        if match[0] in "([{":
            depth += 1
            opened, bar = (match.start(), None) if depth == 1 else (opened, bar)
        elif match[0] not in ")]}":
            if depth == 0:
                raise DataError(f"The formula {text!r} has a | outside parentheses. {_USAGE}")
            bar = match if depth == 1 else bar
        elif (
            (depth := depth - 1) == 0
            and bar
            and match[0] == ")"
            and not re.search(r"[\w)\]]$", before)
        ):
            if before[-1:] not in "+~" or plain[match.end() :].lstrip()[:1] not in "+-":
                raise DataError(f"Cannot read {text[opened : match.end()]} in {text!r}. {_USAGE}")
            rest += (
                text[done : len(before) - 1] if before.endswith("+") else text[done:opened] + "1"
            )
            sides = text[opened + 1 : bar.start()], text[bar.end() : match.start()]
            calls += _calls(*sides, correlated=bar[0] == "|")
            done = match.end()
    return rest + text[done:], tuple(calls)


def _calls(effects: str, groups: str, *, correlated: bool) -> list[RandomCall]:
    if not effects.strip() or not groups.strip() or "|" in re.sub(r"\(.*\)", "", effects):
        raise DataError(f"Cannot read ({effects}|{groups}). {_USAGE}")
    calls = []
    for term in parse_sides("~ " + groups).right:
        found = [code.factor_column if code.source else code.label for code in term.factors]
        columns = tuple(name for name in found if name is not None)
        if len(columns) < len(found):
            raise DataError(f"Clusters are named by columns. Make {term.label} a column first.")
        if columns:
            label = ":".join(columns[::-1] if "/" in groups else columns)
            calls.append(RandomCall("~ " + effects, columns, label, correlated))
    if not calls:
        raise DataError(f"({effects}|{groups}) names no column of clusters. {_USAGE}")
    return calls
