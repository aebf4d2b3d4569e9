"""Runs foreign code on threads of its own. The caller only waits, so that Ctrl-C can reach it."""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

Result = TypeVar("Result")

LEAST_STACK, MOST_STACK = 8 * 2**20, 255 * 2**20  # Linux's default, and Python's limit on Windows.
POLL_SECONDS = 0.1  # So long a Ctrl-C or a cancellation may go unnoticed.
_STACK_LOCK = threading.Lock()  # Python has one setting for the stack of every new thread.
_cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "cancelled", default=None
)


@contextlib.contextmanager
def cancelled_by(event: threading.Event) -> Iterator[None]:
    """Lets the event end the waiting of a caller that Ctrl-C cannot reach, as in an executor."""
    token = _cancelled.set(event)
    try:
        yield
    finally:
        _cancelled.reset(token)


def raise_if_cancelled() -> None:
    if (cancelled := _cancelled.get()) is not None and cancelled.is_set():
        raise CancelledError


def count_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _started(thread: threading.Thread) -> bool:
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, or the system allows no more threads.
        return False
    return True


def on_threads(
    tasks: Sequence[Callable[[], Result]], stack_bytes: int = LEAST_STACK
) -> list[Result]:
    """The results of the tasks. If the wait is interrupted, they go on in the background."""
    results: list[Any] = [None] * len(tasks)
    errors: list[BaseException] = []
    finished = threading.Semaphore(0)

    def attempt(number: int) -> None:
        try:
            results[number] = tasks[number]()
        except BaseException as error:
            errors.append(error)
        finished.release()

    # They are no daemons, since LLVM crashes if the process ends under it.
    workers = [threading.Thread(target=attempt, args=(number,)) for number in range(len(tasks))]
    with _STACK_LOCK:
        usual_stack = threading.stack_size(stack_bytes)
        try:
            refused = [worker for worker in workers if not _started(worker)]
        finally:
            threading.stack_size(usual_stack)
    for worker in refused:
        worker.run()
    # A `join` that is interrupted can mark a running thread as ended, and on Windows Ctrl-C ends no
    # wait.
    for _ in workers:
        while not finished.acquire(timeout=POLL_SECONDS):
            raise_if_cancelled()
    if errors:
        raise errors[0]
    return results
