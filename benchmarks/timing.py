"""Wall times of several jobs in one run."""

import time
from collections.abc import Callable


def best_times(*jobs: Callable[[], object], repeats: int = 7) -> list[float]:
    """The best of several runs each, after one to warm up. Taking turns evens out the load."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, record in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            record.append(time.perf_counter() - start)
    return [min(record[1:]) for record in times]
