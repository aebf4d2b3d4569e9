"""Ends a loop between two of its rounds, on SIGTERM, Ctrl-C or an event."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

# A signal's handler must not take a lock that the sleeper may hold, so it only sets a flag, and
# the sleeper looks at that so often.
_LOOK_SECONDS = 0.1


class Stop:
    def __init__(self, event: threading.Event | None = None) -> None:
        self._event = event
        self._was_signalled = False

    @property
    def is_set(self) -> bool:
        return self._was_signalled or (self._event is not None and self._event.is_set())

    def naps(self, until: float) -> Iterator[None]:
        """Sleeps until that monotonic time or the stop, and wakes now and then."""
        while not self.is_set and (remaining := until - time.monotonic()) > 0:
            time.sleep(min(remaining, _LOOK_SECONDS))
            yield

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """A second Ctrl-C interrupts at once. Only the main thread gets signals."""
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        earlier = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self._was_signalled and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._was_signalled = True
