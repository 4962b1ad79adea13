"""How many points go in a chunk: as many as suit the device and fit its memory."""

import math

import jax

from .program import Program

# Enough chunks to show progress and to resume from, none so large that it falls out of cache.
_WANTED_CHUNKS, _SMALLEST_CHUNK, _LARGEST_CPU_CHUNK = 32, 128, 8192
# An accelerator runs a point to a thread, and has tens of thousands of them.
_SMALLEST_ACCELERATOR_CHUNK = 32_768
# For devices that do not report their memory, as a CPU does not.
_DEFAULT_MB = 512
# The rest is for libraries' work space, and for gaps between buffers.
_SHARE_OF_FREE_MEMORY = 0.5
# Memory is not quite proportional to the points, and each further try is a compilation.
_MARGIN, _MOST_TRIES = 0.9, 3


def _free_bytes(device: "jax.Device") -> int | None:  # type: ignore
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def _budget(program: Program, memory_mb: float | None) -> float:
    """The bytes for one chunk, over all devices."""
    if memory_mb is not None:
        return memory_mb * 2**20 / program.threads
    free = [size for size in map(_free_bytes, jax.local_devices()) if size is not None]
    total = _SHARE_OF_FREE_MEMORY * min(free) * len(free) if free else _DEFAULT_MB * 2**20
    return total / program.threads


def _evened(points: int, most: float, threads: int) -> int:
    """A size that gives whole rounds of chunks, so that no thread idles through the last."""
    rounds = math.ceil(points / (max(1, int(most)) * threads))
    return math.ceil(points / (rounds * threads))


def plan_chunks(
    points: int, program: Program, memory_mb: float | None = None, *, cluster: bool = False
) -> int:
    """The points per chunk. The program that is measured is the one that will then run."""
    on_cpu, budget = jax.default_backend() == "cpu", _budget(program, memory_mb)
    # A cluster needs chunks for all its workers.
    least = _SMALLEST_CHUNK if on_cpu or cluster else _SMALLEST_ACCELERATOR_CHUNK
    most = max(least * program.mesh.size, math.ceil(points / _WANTED_CHUNKS))
    size = _evened(points, min(most, _LARGEST_CPU_CHUNK) if on_cpu else most, program.threads)
    roomy = size * program.traced_bytes <= budget
    if cluster and roomy:
        return size  # Only the workers need compile.
    if not on_cpu and not roomy:
        # An accelerator's compiler tries kernels out, so it could itself run out of memory.
        size = _evened(points, min(size, budget / program.bytes_per_point), program.threads)
    for _ in range(_MOST_TRIES):
        if size == 1 or (needed := program.chunk_bytes(size)) <= budget:
            break
        size = _evened(points, _MARGIN * size * budget / needed, program.threads)
    return size
