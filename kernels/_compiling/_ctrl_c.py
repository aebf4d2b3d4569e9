"""Remembers a Ctrl-C whose `KeyboardInterrupt` may never arrive.

Python drops an exception that is raised in a finaliser, or in the callback that JAX has in every
garbage collection. A driver's bare `except` drops it too. A real plant must stop all the same.
"""

import dataclasses
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

Outputs = TypeVar("Outputs")


@dataclasses.dataclass
class _State:
    is_heeding: bool = False
    was_pressed: bool = False


_state = _State()


def _note_and_raise(*_: object) -> None:
    _state.was_pressed = _state.is_heeding
    raise KeyboardInterrupt


def raise_if_pressed() -> None:
    if _state.was_pressed:
        raise KeyboardInterrupt


def heeding_ctrl_c(work: Callable[[], Outputs]) -> Outputs:
    """`work()`, during which `raise_if_pressed` knows of Ctrl-C. A user's own handler is kept.

    It is no context manager, since Ctrl-C could strike between the block and its exit.
    """
    is_main = threading.current_thread() is threading.main_thread()
    is_usual = signal.getsignal(signal.SIGINT) in (signal.default_int_handler, _note_and_raise)
    if _state.is_heeding or not (is_main and is_usual):
        return work()
    try:
        _state.is_heeding = True
        signal.signal(signal.SIGINT, _note_and_raise)
        outputs = work()
        raise_if_pressed()
        return outputs
    finally:
        _state.is_heeding = _state.was_pressed = False
        if signal.getsignal(signal.SIGINT) is _note_and_raise:
            signal.signal(signal.SIGINT, signal.default_int_handler)
