"""The cases that `--quick` keeps: for each test, enough that every value of every parameter is used once."""

from collections import Counter
from itertools import groupby

EMULATED = ("cuda-fused", "cuda-vendor")


def _values(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return {(name, x if isinstance(x, str | int | float | None) else id(x)) for name, x in parameters.items()}


def _covering(cases, turns):
    """Greedily. Ties go to a case that is not emulated, and then to the values that all tests have used least."""
    values = {case: _values(case) for case in cases}
    unused, kept = set().union(*values.values()), set()

    def merit(case):
        is_emulated = any(("device", name) in values[case] for name in EMULATED)
        return len(values[case] & unused), not is_emulated, -sum(turns[value] for value in values[case])

    while unused or not kept:
        best = max(cases, key=merit)
        kept.add(best)
        unused -= values[best]
        turns.update(values[best])
    return kept


def quick(items):
    kept, turns = set(), Counter()
    usual = [item for item in items if not item.get_closest_marker("thorough")]
    for _, cases in groupby(usual, lambda item: item.nodeid.partition("[")[0]):
        kept |= _covering(list(cases), turns)
    return kept
