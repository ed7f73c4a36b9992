"""Dropping compiled programs before they crash the process."""

import gc
from pathlib import Path

import jax

_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USABLE_SHARE = 0.75


def make_room_to_compile() -> None:
    """Empty JAX's caches if Linux is about to refuse the process more memory maps.

    Each CPU kernel takes a few, and XLA aborts when they run out. A loop over 60 models can get there.
    """
    try:
        is_crowded = _MAPS.read_bytes().count(b"\n") > _USABLE_SHARE * int(_MAP_LIMIT.read_bytes())
    except OSError:
        return
    if is_crowded:
        drop_compiled_programs()


def drop_compiled_programs() -> None:
    jax.clear_caches()
    gc.collect()
