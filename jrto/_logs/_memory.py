"""Allocators keep what is freed, which for a long log is several times the file's size."""

import pyarrow


def release_memory() -> None:
    pyarrow.default_memory_pool().release_unused()
    pyarrow.system_memory_pool().release_unused()  # That which NumPy draws on.
