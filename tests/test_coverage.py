"""A quick slice of the coverage table, under the same check."""

import dataclasses

import pytest

from benchmarks.coverage.cells import cells
from benchmarks.coverage.methods import METHODS

BY_NAME = {method.name: method for method in METHODS}


def faults(method):
    return {fault for cell in cells(method, 2000, ("small n",)) for fault in cell.faults()}


@pytest.mark.parametrize("name", ["IID", "Sobol", "Shift", "controls, regression"])
@pytest.mark.slow
@pytest.mark.default_flags
def test_small_runs_cover(name):
    assert faults(BY_NAME[name]) == set()


@pytest.mark.parametrize(("stretch", "fault"), [(0.8, "ok and wrong"), (1.5, "too wide")])
@pytest.mark.slow
@pytest.mark.default_flags
def test_the_check_rejects_a_wrong_interval(stretch, fault):
    def run(*arguments):
        result = BY_NAME["IID"].run(*arguments)
        low, high = (result.value + stretch * (end - result.value) for end in (result.low, result.high))
        return dataclasses.replace(result, low=low, high=high)

    assert faults(BY_NAME["IID"]._replace(run=run)) == {fault}
