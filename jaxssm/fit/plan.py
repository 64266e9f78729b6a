"""Chooses the devices of a batch, and how many of its series go into a call and into a chunk.

A call is one run of a compiled program, and its width is the number of series in it. A chunk is
the series that are in work at one time, which may take many calls.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import jax

from jaxssm.native import devices
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian

# What a user may pass as `device`: "auto", "cpu", "gpu", a device, or None for "auto".
Device: TypeAlias = jax.Device | str | None

_CALL_WORK = 2**23  # multiplications for each core, which dwarf the cost of a call
_MAX_CPU_CHUNK = 8192  # series
_MIN_OVERLAPPING_CHUNK = 1024  # series, with which a chunk's steps are mostly outside Python
_MAX_CPU_CHUNK_BYTES = 2**28  # of a chunk's data, and of the search's own arrays

# What "auto" goes by. The CPU's time is measured. The GPU's is worked out from the counts that
# tests/test_gpu_compiling.py holds, for an H100 at 3 µs a launch and half of its bandwidth.
_EVALUATIONS = 40  # of the value and the gradient, for each series
_CPU_SECONDS = 0.6e-9  # on one core, for each number of a period's filter state
_GPU_SECONDS = 0.1e-9  # on a GPU, for each such number
_GPU_PERIOD_SECONDS = 60e-6  # for a period's launches, however few the series
_GPU_CALLS = 300  # of a search, until its slowest series has ended
_GPU_COMPILING_SECONDS = 30.0


def divide_rounding_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


class Workload(NamedTuple):
    """The sizes of a batch that decide its time and memory.

    Attributes:
        size: the number of series.
        periods: the length of each.
        state_size: about how many numbers the filter carries from one period to the next.
        is_gaussian: whether the model is linear and Gaussian, so that one pass of the filter gives
            its likelihood.
    """

    size: int
    periods: int
    state_size: int
    is_gaussian: bool = True

    @classmethod
    def of_sizes(
        cls, batch_size: int, periods: int, num_series: int, num_states: int, is_gaussian: bool
    ) -> Self:
        """Returns the workload of `batch_size` models, each with so many series and states."""
        return cls(batch_size, periods, (num_series + num_states) * (num_states + 2), is_gaussian)

    @classmethod
    def of_model(cls, batch_size: int, periods: int, model: AnyModel) -> Self:
        """Returns the workload of `batch_size` models with the shapes of this one."""
        is_gaussian = isinstance(model, LinearGaussian)
        workload = cls.of_sizes(
            batch_size, periods, model.num_series, model.num_states, is_gaussian
        )
        obs_cov_size = 0 if linear_part(model).obs_cov is None else model.num_series**2
        return workload._replace(state_size=workload.state_size + obs_cov_size)

    @property
    def scan_bytes(self) -> int:
        """A bound on the memory of one series' likelihood and gradient, where the scans run it."""
        gaussian_bytes = 8 * (self.periods + 16) * (8 * self.state_size + 32)
        return gaussian_bytes if self.is_gaussian else 4 * gaussian_bytes

    @property
    def is_faster_on_a_gpu(self) -> bool:
        """Whether a GPU, with its time to compile, should beat the kernels on all cores."""
        numbers = _EVALUATIONS * self.size * self.periods * self.state_size
        launch_seconds = _GPU_CALLS * self.periods * _GPU_PERIOD_SECONDS
        passes = 1 if self.is_gaussian else 10  # of the filter, to find the mode of the states
        gpu_seconds = _GPU_COMPILING_SECONDS + passes * (launch_seconds + numbers * _GPU_SECONDS)
        cpu_seconds = passes * numbers * _CPU_SECONDS / devices.cores()
        return gpu_seconds < cpu_seconds


def choose_devices(device: Device, workload: Workload) -> list[jax.Device]:
    """Returns the devices of the kind asked for.

    If the choice is left open, a batch stays on the CPU's kernels unless a GPU should be faster.
    """
    cpus = devices.cpus_instead_of_gpu(device)
    if cpus and not workload.is_faster_on_a_gpu:
        return cpus
    return devices.resolve(device)


def round_up_lanes(num_problems: int, max_lanes: int) -> int:
    """Rounds a number of problems up to a power of four, but to no more than `max_lanes`.

    Batches of many sizes then share a few programs.
    """
    exponent = divide_rounding_up((num_problems - 1).bit_length(), 2)
    return min(4**exponent, max_lanes)


def choose_width(workload: Workload, batch_devices: Sequence[jax.Device]) -> int:
    """Returns the number of series in one call, over all devices."""
    num_devices = len(batch_devices)
    series_per_device = divide_rounding_up(workload.size, num_devices)
    if not devices.is_cpu(batch_devices[0]):
        max_lanes = devices.lanes_that_fit(batch_devices, workload.scan_bytes)
        return num_devices * round_up_lanes(series_per_device, max_lanes)
    work_per_series = workload.periods * max(workload.state_size, 128)
    enough_lanes = devices.cores() * max(1, _CALL_WORK // work_per_series)
    max_lanes = 1 << (enough_lanes.bit_length() - 1)  # rounded down to a power of two
    if not (devices.has_kernels(batch_devices[0]) and workload.is_gaussian):
        max_lanes = min(max_lanes, 64)  # An idle lane costs as much as any other.
    # The last steps of a search are for a few series, and idle lanes are not quite free.
    wanted_lanes = max(min(series_per_device, 64), series_per_device // 16)
    return num_devices * round_up_lanes(wanted_lanes, max_lanes)


def _can_overlap_chunks(workload: Workload) -> bool:
    return workload.size >= 2 * _MIN_OVERLAPPING_CHUNK and workload.is_gaussian


def choose_num_threads(workload: Workload, batch_devices: Sequence[jax.Device]) -> int:
    """Returns how many chunks are in work at once.

    With two, the kernels run on one chunk while the host steps the other.
    """
    has_spare_core = devices.has_kernels(batch_devices[0]) and devices.cores() > 1
    return 2 if has_spare_core and _can_overlap_chunks(workload) else 1


def choose_chunk_size(
    workload: Workload, batch_devices: Sequence[jax.Device], num_params: int, row_size: int = 1
) -> int:
    """Returns the number of series in a chunk, whose data have `row_size` numbers a period.

    On a CPU it is the same on every machine, so that several can share the chunks.
    """
    if not devices.is_cpu(batch_devices[0]):
        return len(batch_devices) * devices.lanes_that_fit(batch_devices, workload.scan_bytes)
    bytes_per_series = 128 * num_params**2 + 32 * workload.periods * row_size
    max_chunk_size = max(1, min(_MAX_CPU_CHUNK, _MAX_CPU_CHUNK_BYTES // bytes_per_series))
    chunks_at_once = 2 if _can_overlap_chunks(workload) else 1
    num_rounds = divide_rounding_up(workload.size, chunks_at_once * max_chunk_size)
    return divide_rounding_up(workload.size, chunks_at_once * num_rounds)
