"""Where a batch runs, and how many of its series go into one call and into one chunk."""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import jax

from jaxssm.native import devices
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian

Device: TypeAlias = jax.Device | str | None

_CALL_WORK = 2**23  # for each core: the multiplications that dwarf the cost of a call
_HOST_CHUNK = 8192
_LEAST_OVERLAPPING = 1024  # series in a chunk, whose steps are then mostly outside Python
_HOST_BYTES = 2**28  # of a chunk's data, and of the search's own arrays

# What "auto" goes by. The CPU's time is measured. The GPU's is worked out from the counts that
# tests/test_gpu_compiling.py holds, for an H100 at 3 µs a launch and half of its bandwidth.
_EVALUATIONS = 40  # of the value and the gradient, for each series
_CPU_SECONDS = 0.6e-9  # on one core, for each number of a period's filter state
_GPU_SECONDS = 0.1e-9  # likewise
_GPU_PERIOD_SECONDS = 60e-6  # for a period's launches, however few the series
_GPU_CALLS = 300  # of a search, until its slowest series has ended
_GPU_COMPILING_SECONDS = 30.0


class Workload(NamedTuple):
    """The size of a batch.

    Attributes:
        size: the number of series.
        state_size: about the numbers that the filter carries from one period to the next.
    """

    size: int
    periods: int
    state_size: int
    is_gaussian: bool = True

    @classmethod
    def of_sizes(
        cls, count: int, periods: int, series: int, states: int, is_gaussian: bool
    ) -> Self:
        return cls(count, periods, (series + states) * (states + 2), is_gaussian)

    @classmethod
    def of_model(cls, count: int, periods: int, model: AnyModel) -> Self:
        n, is_gaussian = model.num_series, isinstance(model, LinearGaussian)
        workload = cls.of_sizes(count, periods, n, model.num_states, is_gaussian)
        noise_size = 0 if linear_part(model).obs_cov is None else n * n
        return workload._replace(state_size=workload.state_size + noise_size)

    @property
    def scan_bytes(self) -> int:
        """A bound on the memory of one series' likelihood and gradient, where the scans run it."""
        return 8 * (self.periods + 16) * (8 * self.state_size + 32) * (1 if self.is_gaussian else 4)

    @property
    def is_faster_on_a_gpu(self) -> bool:
        numbers = _EVALUATIONS * self.size * self.periods * self.state_size
        launching = _GPU_CALLS * self.periods * _GPU_PERIOD_SECONDS
        repeats = 1 if self.is_gaussian else 10  # for the mode of the states
        on_gpu = _GPU_COMPILING_SECONDS + repeats * (launching + numbers * _GPU_SECONDS)
        return on_gpu < repeats * numbers * _CPU_SECONDS / devices.cores()


def devices_for(device: Device, workload: Workload) -> list[jax.Device]:
    """Those of the kind asked for. Left to choose, a batch stays on the CPU's kernels unless a GPU
    should be faster."""
    cpus = devices.kernels_instead_of(device)
    return cpus if cpus and not workload.is_faster_on_a_gpu else devices.resolve(device)


def lanes_for(count: int, most: int) -> int:
    """A power of four, so that batches of many sizes share a few programs."""
    return min(4 ** -(-(count - 1).bit_length() // 2), most)


def width_for(workload: Workload, chosen: Sequence[jax.Device]) -> int:
    """The series in one call, over all devices."""
    count = -(-workload.size // len(chosen))
    if not devices.is_cpu(chosen[0]):
        return len(chosen) * lanes_for(count, devices.lanes_that_fit(chosen, workload.scan_bytes))
    work = workload.periods * max(workload.state_size, 128)
    most = 1 << ((devices.cores() * max(1, _CALL_WORK // work)).bit_length() - 1)
    if not (devices.has_kernels(chosen[0]) and workload.is_gaussian):
        most = min(most, 64)  # An idle lane costs as much as any other.
    # The last steps of a search are for a few series, and idle lanes are not quite free.
    return len(chosen) * lanes_for(max(min(count, 64), count // 16), most)


def _can_overlap(workload: Workload) -> bool:
    return workload.size >= 2 * _LEAST_OVERLAPPING and workload.is_gaussian


def threads_for(workload: Workload, chosen: Sequence[jax.Device]) -> int:
    """With two chunks in work, the kernels run on one while the host steps the other."""
    has_cores = devices.has_kernels(chosen[0]) and devices.cores() > 1
    return 2 if has_cores and _can_overlap(workload) else 1


def chunk_size_for(
    workload: Workload, chosen: Sequence[jax.Device], num_params: int, row_size: int = 1
) -> int:
    """The series in work at one time, whose data have `row_size` numbers for each period. On a CPU
    it is the same on every machine, so that several can share the chunks."""
    if not devices.is_cpu(chosen[0]):
        return len(chosen) * devices.lanes_that_fit(chosen, workload.scan_bytes)
    bytes_each = 128 * num_params**2 + 32 * workload.periods * row_size
    most = max(1, min(_HOST_CHUNK, _HOST_BYTES // bytes_each))
    at_once = 2 if _can_overlap(workload) else 1
    chunks = at_once * -(-workload.size // (at_once * most))
    return -(-workload.size // chunks)
