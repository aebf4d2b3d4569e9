"""The autopilot inside a network: each submodel, or *unit*, learns from its own signals.

A unit y = f(z) reads some of the network's signals z. Each of its outputs gets a GP for its error,

    B   y = f(z) + GP(z)
    A   y = f(z) + GP(x)

which joins chapters 5 and 6 of Papasavvas's thesis. Under B a GP has only a few inputs however
large the plant is, and every experiment teaches every unit at once.

    _graph         the network as one equation in all its signals, with like units batched
    _corrected     solves that with the GPs, and carries their uncertainty through it
    _readings      an experiment as each unit sees it
    _consistency   whether a unit's own inputs explain its error
    _learning      the autopilot's core, which uses the blocks of `_blocks/` for all the rest
    _settings      what the GPs read, and their first length scales
    _curves        what a unit has learnt, for a plot
"""
