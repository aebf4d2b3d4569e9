"""The autopilots' decisions, as pure functions: no file, no clock and no exception."""
