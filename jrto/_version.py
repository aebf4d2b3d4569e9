"""The version of jrto, as in pyproject.toml. Journals record it with each event."""

__version__ = "0.1.0"
