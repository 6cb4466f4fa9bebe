"""Divides the seeds of a randomized test between the quick tests and the slow ones."""

import pytest


def seeds(count, *, quick, first=0):
    """Return `count` seeds as parameters, of which all but the first `quick` are marked as slow."""
    return [pytest.param(first + n, marks=[pytest.mark.slow] if n >= quick else []) for n in range(count)]
