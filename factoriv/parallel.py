"""Seeded replications through joblib: one engine for the bootstrap and for Monte Carlo."""

import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from factoriv.options import OptionError, whole_number
from factoriv.progress import progress
from factoriv.threads import one_blas_thread

Job = Callable[[np.random.Generator], Any]

_BATCHES = 40  # enough for a smooth bar and even load, few enough to cost nothing
_lock = threading.Lock()
_unpacked: dict[str, Job] = {}


def replicate(job: Job, reps: int, seed: int, n_jobs: int | None, title: str) -> list[Any]:
    """Call `job` with `reps` independent generators. The result does not depend on the backend."""
    import cloudpickle
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of processes, or -1 for all; got {n_jobs!r}.")
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(reps)
    # As one array, the job and its data reach each worker once: loky maps it, Dask scatters it.
    packed, token = np.frombuffer(cloudpickle.dumps(job), dtype=np.uint8), uuid.uuid4().hex
    step = max(1, reps // _BATCHES)
    batches = (delayed(_run)(token, packed, seeds[at : at + step]) for at in range(0, reps, step))
    results = []
    try:
        with progress(reps, title) as advance:
            for batch in Parallel(n_jobs, return_as="generator", batch_size=1)(batches):
                results += batch
                advance(len(batch))
    finally:
        _unpacked.pop(token, None)
    return results


def _run(token: str, packed: np.ndarray, seeds: list[np.random.SeedSequence]) -> list[Any]:
    with _lock:
        if (job := _unpacked.get(token)) is None:
            _unpacked.clear()
            job = _unpacked[token] = pickle.loads(packed.data)
    with one_blas_thread():  # no oversubscription, and every backend rounds alike
        return [job(np.random.default_rng(seed)) for seed in seeds]
