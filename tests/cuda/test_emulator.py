"""The emulator notices the mistakes that it is there to notice."""

import numpy as np
import pytest
from cuda import emulator

SOURCE = """
namespace ep {
extern "C" __global__ void skips_a_barrier(int* out) {
  if (threadIdx.x < 32) __syncthreads();
  *out = 1;
}
extern "C" __global__ void splits_a_warp(int* out) {
  if (threadIdx.x % 2) *out = __ballot_sync(~0u, true);
}
extern "C" __global__ void races(int* out) { *out = threadIdx.x; }
}
"""


@pytest.fixture
def launch(emulated):
    module = emulator.Module()
    module.load(emulator.compile_on_host(SOURCE))

    def launch(name, *more):
        out = emulator.zeros(1, np.int32)
        module.get_function(name)((1,), (64,), (out, *more))
        return out.get()[0]

    return launch


@pytest.mark.parametrize("kernel", ["skips_a_barrier", "splits_a_warp"])
def test_threads_that_part_ways_fail_the_launch(launch, kernel):
    with pytest.raises(RuntimeError, match="wait at different places"):
        launch(kernel)


def test_a_race_ends_differently_in_two_launches(launch):
    assert {launch("races"), launch("races")} == {0, 63}


def test_a_spare_argument_fails_the_launch(launch):
    with pytest.raises(RuntimeError, match="do not match"):
        launch("races", np.int32(1))
