"""The checks of own pace in virtual time, at their full size."""

import random

import pytest

from tests import test_own_pace as quick
from tests.fleets import Troubled, own_job, unequal


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("graph", quick.GRAPHS)
def test_speeds_30_and_bandwidths_100_times_apart_and_latencies_to_200_steps(graph, seed):
    fleet = Troubled(unequal(own_job(graph, 5), random.Random(seed)))
    print(f"{graph}: {fleet.seconds_to(1e-8, most=3000):.0f} s")


@pytest.mark.parametrize("first", range(100, 1100, 250))
def test_1_000_schedules_of_faults_end_at_the_optimum(first):
    quick.assert_optimum_after_faults(range(first, first + 250))


@pytest.mark.parametrize("first", range(1000, 101_000, 25_000))
def test_the_ends_of_an_edge_agree_in_100_000_schedules(first):
    quick.assert_short_schedules_agree(range(first, first + 25_000))


def test_the_duals_of_float32_models_do_not_drift_over_ten_million_messages():
    assert quick.drift_of_the_duals(10**7) < 1e-11
