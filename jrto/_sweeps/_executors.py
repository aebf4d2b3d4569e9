"""Computes the chunks of a sweep on an executor: threads, processes or a Dask cluster.

A job can be large, so a task names it only by a key. A worker that does not know the key says so,
and the task is submitted again with the job, which that worker then keeps.
"""

import concurrent.futures
import dataclasses
import functools
import os
import threading
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, Future
from typing import NamedTuple, Protocol, TypeAlias

import jax

from jrto.kernels._compiling._supervising import outputs_at

from ._case_function import Outputs
from ._jobs import Chunks, Job, Task

# One task runs while the next waits, so that no worker is idle and few chunks are in memory.
_TASKS_PER_WORKER = 2
_FEWEST_TASKS = 4  # A cluster may have no workers yet.
_JOBS_KEPT = 8  # Several sweeps may share a worker, which never learns that one has ended.

_known_jobs: dict[str, Job] = {}  # By key, the oldest first.
_LOCK = threading.Lock()


class DaskClient(Protocol):
    """What a sweep uses of a `distributed.Client`."""

    def get_executor(self, *, pure: bool) -> Executor: ...

    def nthreads(self) -> Mapping[str, int]: ...


class Pool(NamedTuple):
    executor: Executor
    n_workers: int  # How many tasks it can run at once.


def checked_pool(executor: Executor | DaskClient) -> Pool:
    if hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        n_threads = sum(executor.nthreads().values())
        return Pool(executor=executor.get_executor(pure=False), n_workers=n_threads)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask client, got {executor!r}"
        )
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork":
        raise ValueError(
            "JAX deadlocks in a forked process; "
            "give the executor mp_context=multiprocessing.get_context('spawn')"
        )
    max_workers = getattr(executor, "_max_workers", None)
    return Pool(executor=executor, n_workers=max_workers or os.cpu_count() or 1)


class _Settings(NamedTuple):
    """Those of the caller's JAX that decide the numbers."""

    float64: bool
    float64_by_default: bool  # Outside any `with` block, as when modules were imported.
    partitionable_random: bool


# What a worker answers: a chunk, None if it does not know the job, or what interrupted it.
_Answer: TypeAlias = Outputs | BaseException | None


@dataclasses.dataclass(frozen=True)
class _Request:
    """A task as it is sent to a worker.

    What holds arrays is pickled, so that the worker unpacks it in the caller's precision.
    """

    job_key: str
    settings: _Settings
    span: range
    pickled_arrays: bytes | None
    pickled_job: bytes | None = None


def computed_on(pool: Pool, job: Job, tasks: Iterable[Task]) -> Chunks:
    """The chunks as the workers finish them. Closing the generator cancels the rest."""
    import cloudpickle

    job_key = uuid.uuid4().hex
    settings = _Settings(
        float64=jax.enable_x64.value,
        float64_by_default=jax.enable_x64.get_global(),
        partitionable_random=jax.threefry_partitionable.value,
    )
    pickled_job = functools.cache(lambda: cloudpickle.dumps(job.for_other_process()))
    most_running = max(_TASKS_PER_WORKER * pool.n_workers, _FEWEST_TASKS)
    waiting = iter(tasks)
    running: dict[Future[_Answer], _Request] = {}

    def submit(request: _Request) -> None:
        running[pool.executor.submit(_work, request)] = request

    def submit_waiting_tasks() -> None:
        while len(running) < most_running and (task := next(waiting, None)):
            arrays = None if task.arrays is None else cloudpickle.dumps(task.arrays)
            submit(_Request(job_key, settings, span=task.span, pickled_arrays=arrays))

    _known_jobs[job_key] = job  # Threads need no copy.
    try:
        submit_waiting_tasks()
        while running:
            finished, _ = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            for future in finished:
                request = running.pop(future)
                answer = future.result()
                if isinstance(answer, BaseException):
                    raise answer
                if answer is None:
                    submit(dataclasses.replace(request, pickled_job=pickled_job()))
                else:
                    yield request.span, answer
            submit_waiting_tasks()
    finally:
        _known_jobs.pop(job_key, None)
        job.cancelled.set()
        for future in running:
            future.cancel()


def _work(request: _Request) -> _Answer:
    """Runs in a worker."""
    import cloudpickle

    job = _job_of(request)
    if job is None:
        return None
    settings = request.settings
    with (
        jax.enable_x64(settings.float64),
        jax.threefry_partitionable(settings.partitionable_random),
    ):
        pickled = request.pickled_arrays
        arrays = None if pickled is None else cloudpickle.loads(pickled)
        try:
            wait = job.start(Task(span=request.span, arrays=arrays))
            return wait()
        except (KeyboardInterrupt, SystemExit) as interrupt:
            # Raised, it would end a Dask worker, and Dask would repeat the chunk on another.
            outputs_at(interrupt)  # They are of no use, and need not be sent.
            return interrupt


def _job_of(request: _Request) -> Job | None:
    """The job that this worker knows by the key, or else the one that came with the request."""
    with _LOCK:
        if request.job_key not in _known_jobs and request.pickled_job is not None:
            _known_jobs[request.job_key] = _unpickled(request.pickled_job, request.settings)
            for old_key in list(_known_jobs)[:-_JOBS_KEPT]:
                del _known_jobs[old_key]
        return _known_jobs.get(request.job_key)


def _unpickled(pickled_job: bytes, settings: _Settings) -> Job:
    """The job, with every array in the precision that it has in the caller."""
    import cloudpickle

    # This imports the user's modules, whose arrays are made as they were in the caller.
    with jax.enable_x64(settings.float64_by_default):
        job = cloudpickle.loads(pickled_job)
    if settings.float64 and not settings.float64_by_default:
        with jax.enable_x64(True):  # Or the arrays that were sent would be rounded.
            job = cloudpickle.loads(pickled_job)
    return job
