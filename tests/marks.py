"""Splits a test's cases between the quick suite and the slow one."""

import pytest


def slow_but(cases, *quick):
    """The cases, all marked slow except those in `quick`."""
    assert all(case in cases for case in quick)
    return [
        case
        if case in quick
        else pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow)
        for case in cases
    ]
