"""Runs a program that calls back to Python, so that Ctrl-C stops it and its calls do not overlap.

XLA makes a callback on any of its threads, while the caller waits where no signal reaches it, and
no exception gets through compiled code. So the program runs on a thread of its own, and hands each
call back to the caller's thread, its *supervisor*. There Ctrl-C is an ordinary exception. After it
the supervisor makes no more calls, lets the program run out on NaN, and raises the exception.
"""

import contextlib
import contextvars
import dataclasses
import logging
import queue
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Generic, TypeVar

import jax
import numpy as np

from jrto.kernels._native._threads import POLL_SECONDS, raise_if_cancelled

from ._ctrl_c import heeding_ctrl_c, raise_if_pressed
from ._fingerprint import Fingerprint

Outputs = TypeVar("Outputs")
Call = Callable[[], np.ndarray]

# A run ends well within this time of its first NaN. A program that still calls after it is aborted.
_SECONDS_TO_RUN_OUT = 2.0
# JAX keeps these for each thread, and reads them when it compiles or runs a traced program.
_THREAD_SETTINGS = (jax.enable_x64, jax.threefry_partitionable, jax.default_device, jax.debug_nans)
_ABORTED = "the program was interrupted"

_own_supervisor: contextvars.ContextVar["_Supervisor | None"] = contextvars.ContextVar(
    "own_supervisor", default=None
)
_ATTENDANCE = threading.Condition()  # It guards the `supervisors` of every host.


class Host:
    """A Python function that programs call.

    Attributes:
        lock: Held for a call outside any supervised program, and for the whole of a program that
            has the function to itself.
        supervisors: Those of the programs that are running and may call it, the latest last.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.supervisors: tuple[_Supervisor, ...] = ()

    def call(self, call: Call, *, may_overlap: bool) -> np.ndarray | None:
        """Makes a call for a callback. None means that the program has been interrupted."""
        own = _own_supervisor.get()
        # On one of XLA's own threads, a callback cannot tell which program it belongs to.
        candidates = self.supervisors if own is None else (own,)
        if not candidates:  # As under `jax.jit`.
            with contextlib.nullcontext() if may_overlap else self.lock:
                return call()
        if len({supervisor.thread for supervisor in candidates}) > 1:
            return _call_for_any(candidates, call)

        supervisor = candidates[-1]
        answer = supervisor.request(call)
        if answer is None and supervisor.interrupt is None:  # It has just ended another program.
            return self.call(call, may_overlap=may_overlap)
        return answer


def _call_for_any(supervisors: tuple["_Supervisor", ...], call: Call) -> np.ndarray | None:
    """A call for one of several programs that share a function. An interrupt stops them all."""
    if all(supervisor.interrupt is not None for supervisor in supervisors):
        return supervisors[0].request(call)  # It declines, and in time aborts.
    try:
        return call()
    except BaseException as interrupt:
        for supervisor in supervisors:
            supervisor.interrupt = interrupt
        return None


@dataclasses.dataclass(frozen=True)
class Callback:
    """The base of the callbacks whose programs are supervised."""

    host: Host
    may_overlap: bool  # Whether it shows that other programs may call the function meanwhile.
    is_ordered: bool  # Whether the order of its calls matters, which shows the opposite.


def callbacks_in(program: Fingerprint) -> list[Callback]:
    functions = (getattr(item, "callback_func", None) for item in program.objects)
    return [function for function in functions if isinstance(function, Callback)]


def exclusive_hosts(callbacks: list[Callback]) -> set[Host]:
    """The functions that a program with these callbacks needs to itself."""
    shared = {callback.host for callback in callbacks if callback.may_overlap}
    return {
        callback.host
        for callback in callbacks
        if not callback.may_overlap and (callback.is_ordered or callback.host not in shared)
    }


def supervised(program: Callable[[], Outputs], callbacks: list[Callback]) -> Outputs:
    """`program()`, finished. If it is interrupted, `outputs_at` tells what it ran out with."""
    hosts = {callback.host for callback in callbacks}
    exclusive = exclusive_hosts(callbacks)
    with contextlib.ExitStack() as held:
        for host in sorted(exclusive, key=id):  # In one order, so that no two wait for each other.
            held.enter_context(host.lock)
        supervisor = _Supervisor(program, {host: host in exclusive for host in hosts})
        return heeding_ctrl_c(supervisor.run)


def outputs_at(interrupt: BaseException) -> object:
    """The outputs of the program that this exception stopped, or None. It gives them only once."""
    return vars(interrupt).pop("_outputs", None)


class _Supervisor(Generic[Outputs]):
    """One execution of a program.

    Ctrl-C may strike the caller's thread between any two lines. So that thread takes no lock that
    the program needs, and a callback that waits for it also watches `interrupt`.
    """

    def __init__(self, program: Callable[[], Outputs], is_exclusive: Mapping[Host, bool]) -> None:
        self.thread = threading.current_thread()
        self.interrupt: BaseException | None = None
        self._program = program
        self._is_exclusive = is_exclusive
        self._settings = [(setting, setting.value) for setting in _THREAD_SETTINGS]
        self._deadline = np.inf
        self._has_ended = False
        self._outcome: Future[Outputs] = Future()
        # Each call with the queue for its answer. None only wakes the caller.
        self._requests: queue.SimpleQueue[tuple[Call, queue.SimpleQueue[np.ndarray]] | None]
        self._requests = queue.SimpleQueue()

    def run(self) -> Outputs:
        """On the caller's thread: makes the program's calls until it has ended."""
        worker = threading.Thread(target=self._execute, name="jrto program")
        try:
            worker.start()
            while not self._has_ended:
                self._serve_next()
        except BaseException as interrupt:
            self.interrupt = interrupt  # With no call, in which a second Ctrl-C could strike.
        if self.interrupt is None:
            return self._outcome.result()

        while worker.is_alive() and not self._has_ended:  # A second Ctrl-C ends this wait.
            time.sleep(POLL_SECONDS / 10)
        ran_out = self._has_ended and self._outcome.exception() is None
        vars(self.interrupt)["_outputs"] = self._outcome.result() if ran_out else None
        raise self.interrupt

    def _serve_next(self) -> None:
        try:
            request = self._requests.get(timeout=POLL_SECONDS)
        except queue.Empty:
            request = None
        raise_if_cancelled()
        raise_if_pressed()
        if request is not None and self.interrupt is None:
            call, answers = request
            answer = call()
            raise_if_pressed()  # A function that has swallowed Ctrl-C may have been cut short.
            answers.put(answer)

    def request(self, call: Call) -> np.ndarray | None:
        """In a callback: has the caller make the call. None if it no longer will."""
        if self.interrupt is not None:
            self._deadline = min(self._deadline, time.monotonic() + _SECONDS_TO_RUN_OUT)
            if time.monotonic() > self._deadline:
                raise InterruptedError(_ABORTED)
            return None
        answers: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()
        self._requests.put((call, answers))
        while self.interrupt is None and not self._has_ended:
            with contextlib.suppress(queue.Empty):
                return answers.get(timeout=POLL_SECONDS)
        return None if answers.empty() else answers.get()

    def _execute(self) -> None:
        """On the program's thread."""
        _own_supervisor.set(self)
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in self._settings:
                    stack.enter_context(setting(value))
                self._attend()
                stack.callback(self._leave)
                outputs = jax.block_until_ready(self._program())
                jax.effects_barrier()
            self._outcome.set_result(outputs)
        except BaseException as error:
            self._outcome.set_exception(error)
        self._has_ended = True
        self._requests.put(None)

    def _attend(self) -> None:
        with _ATTENDANCE:
            while self.interrupt is None and self._must_wait():
                _ATTENDANCE.wait(POLL_SECONDS)
            if self.interrupt is not None:
                raise InterruptedError(_ABORTED)
            for host in self._is_exclusive:
                host.supervisors += (self,)

    def _must_wait(self) -> bool:
        """Whether another program is running out, or cannot share one of the functions."""
        for host, is_exclusive in self._is_exclusive.items():
            for other in host.supervisors:
                # One on the same thread is held up in the very call that started this one.
                competes = other.thread is not self.thread
                can_share = not (is_exclusive or other._is_exclusive[host])
                if other.interrupt is not None or (competes and not can_share):
                    return True
        return False

    def _leave(self) -> None:
        with _ATTENDANCE:
            for host in self._is_exclusive:
                host.supervisors = tuple(other for other in host.supervisors if other is not self)
            _ATTENDANCE.notify_all()


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """JAX logs each exception of a callback with its traceback, but an abort is no failure."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, InterruptedError) and error.args == (_ABORTED,))


logging.getLogger("jax._src.callback").addFilter(_is_worth_logging)
