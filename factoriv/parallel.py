"""Seeded replications through joblib: one engine for the bootstrap and for Monte Carlo."""

import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from factoriv.options import OptionError, whole_number
from factoriv.progress import progress
from factoriv.threads import one_blas_thread

Outcome = TypeVar("Outcome")
Job = Callable[[np.random.Generator], Outcome]

_BATCHES = 40  # enough for a smooth bar and even load, few enough to cost nothing
_lock = threading.Lock()
_unpacked: dict[str, Job[Any]] = {}  # this process's latest job, by the token of its run


def spawn_seeds(seed: int, reps: int) -> list[np.random.SeedSequence]:
    """An independent seed for each replication."""
    return np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(reps)


def replicate(
    job: Job[Outcome], reps: int, seed: int, n_jobs: int | None, title: str
) -> list[Outcome]:
    """Call `job` with `reps` independent generators. The result does not depend on the backend."""
    return run_seeds(job, spawn_seeds(seed, reps), n_jobs, title)


def run_seeds(
    job: Job[Outcome], seeds: list[np.random.SeedSequence], n_jobs: int | None, title: str
) -> list[Outcome]:
    """Call `job` with a generator for each of `seeds`."""
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of processes, or -1 for all; got {n_jobs!r}.")
    reps = len(seeds)
    if not reps:
        return []

    import cloudpickle
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    # As one array, the job and its data reach each worker once: loky maps it, Dask scatters it.
    packed = np.frombuffer(cloudpickle.dumps(job), dtype=np.uint8)
    token = uuid.uuid4().hex
    batch_size = max(1, reps // _BATCHES)
    batches = (
        delayed(_run_batch)(token, packed, seeds[start : start + batch_size])
        for start in range(0, reps, batch_size)
    )
    backend, _ = get_active_backend()
    return_as = "generator" if backend.supports_return_generator else "list"
    outcomes: list[Outcome] = []
    try:
        with progress(reps, title) as advance, one_blas_thread():  # for workers that are threads
            for batch in Parallel(n_jobs, return_as=return_as, batch_size=1)(batches):
                outcomes += batch
                advance(len(batch))
    finally:
        _unpacked.pop(token, None)
    return outcomes


def _run_batch(
    token: str, packed: NDArray[np.uint8], seeds: list[np.random.SeedSequence]
) -> list[object]:
    """Run the job once for each seed. A worker unpickles the job for its first batch only."""
    with _lock:
        job = _unpacked.get(token)
        if job is None:
            _unpacked.clear()
            job = pickle.loads(packed.data)
            _unpacked[token] = job
    with one_blas_thread():  # no oversubscription, and every backend rounds alike
        return [job(np.random.default_rng(seed)) for seed in seeds]
