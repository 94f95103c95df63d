"""BLAS threads: one at the start, and more for an agent whose table is large enough to gain."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
_ENTRIES_PER_THREAD = 1_000_000  # With fewer, a product is over before a thread has woken.
_CGROUPS = Path("/sys/fs/cgroup")


def starting_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """What numpy must find at import: the user's count for every library, or else one thread."""
    count = _chosen(environment) or "1"
    return {name: environment.get(name) or count for name in _VARIABLES}


def thread_variables(count: int) -> dict[str, str]:
    return dict.fromkeys(_VARIABLES, str(count))


def cores_to_share(environment: Mapping[str, str]) -> int:
    """The cores that agents may add threads for. It is 1 if the user has set their number."""
    if _chosen(environment):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota() or cores or 1)


def _chosen(environment: Mapping[str, str]) -> str | None:
    counts = (environment.get(name, "").partition(",")[0] for name in _VARIABLES)
    return next(filter(None, counts), None)  # OpenMP takes a list, with the outermost level first.


def cpu_quota(cgroups: Path = _CGROUPS) -> int | None:
    """The whole cores in a container's CPU quota, if it has one: by cgroup v2, or else v1."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # No quota reads "max", or -1.
            words = " ".join((cgroups / name).read_text() for name in names).split()
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                return max(quota // period, 1)
    return None


def use_threads(cores: int, entries: int) -> None:
    """Give this process's BLAS as many of `cores` as products with so many dense entries repay."""
    if (count := min(cores, entries // _ENTRIES_PER_THREAD)) > 1:
        from threadpoolctl import threadpool_limits

        threadpool_limits(count, user_api="blas")
