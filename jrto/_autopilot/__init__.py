"""The autopilots of chapters 4 and 6 of the thesis, one module per block of its diagram."""
