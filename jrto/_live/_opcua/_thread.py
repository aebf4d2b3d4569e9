"""An event loop on a thread of its own.

asyncua renews the secure channel and keeps the session alive in background tasks. These must go on
while the autopilot compiles or decides.
"""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Iterator

from asyncua.sync import ThreadLoop

_SILENT = logging.CRITICAL + 1
_lock = threading.Lock()
_earlier_levels: list[int] = []  # Of asyncua's logger, with one entry for each running loop.


@contextlib.contextmanager
def event_loop() -> Iterator[ThreadLoop]:
    loop = ThreadLoop(timeout=None)  # Each request has a time-out of its own.
    loop.daemon = True
    with _silenced_asyncua(), loop:
        assert loop.loop is not None
        # What fails in a background task also fails the next request, and is reported there.
        loop.loop.set_exception_handler(lambda *_: None)
        try:
            yield loop
        finally:
            loop.post(_end_tasks())


async def _end_tasks() -> None:
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    await asyncio.get_running_loop().shutdown_default_executor()


@contextlib.contextmanager
def _silenced_asyncua() -> Iterator[None]:
    """It logs a traceback for each lost connection, and at level DEBUG even the password."""
    logger = logging.getLogger("asyncua")
    with _lock:
        _earlier_levels.append(logger.level)
        logger.setLevel(_SILENT)
    try:
        yield
    finally:
        with _lock:
            logger.setLevel(_earlier_levels.pop())
