"""The link to a running plant: it feeds an autopilot with the signals, and may write its advice."""
