"""Room for more compiled programs.

XLA maps each kernel into memory on its own, and Linux allows a process only so many mappings. A
loop over surveys of different shapes would use them up, and then compiling fails.
"""

import gc
from pathlib import Path

import jax

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room_for_programs() -> None:
    """Drop the compiled programs if they may fill half of the room. They return when called."""
    try:
        crowded = _MAPPINGS.read_bytes().count(b"\n") > int(_LIMIT.read_text()) / 2
    except (OSError, ValueError):
        return
    if crowded:
        jax.clear_caches()
        gc.collect()
