"""How many cores this process may use."""

import math
import os
from functools import cache

_QUOTA = "/sys/fs/cgroup/cpu.max"  # where Linux tells a container its share of the processors


def cores() -> int:
    """All that the machine and the container allow, but at most OMP_NUM_THREADS if that is set."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.getenv("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limits = (count or 1, int(asked) if asked.isdecimal() else 0, _container_limit())
    return min(filter(None, limits))


@cache
def _container_limit() -> int | None:
    try:
        with open(_QUOTA) as file:
            allowed, period = map(int, file.read().split())
    except (OSError, ValueError):  # no such file, or "max"
        return None
    return math.ceil(allowed / period)
