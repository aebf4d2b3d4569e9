"""The autopilots' decisions, as pure functions: no file, no clock and no exception.

One experiment flows through the blocks of the learning autopilot as follows. The *converter* turns
its samples into means and their variances. The *monitor* compares it with what the earlier data
predict, and holds it back if it contradicts them. Otherwise the *compressor* files it in a database
of fixed size, and the *combiner* conditions one Gaussian process (GP) per output on that database.
Their *hyperparameters* follow the data, and are *widened* where the user's may be wrong. The model
plus those GPs is the corrected model, which is shifted during a *retreat* from a broken limit.

When advice is asked for, the *selector* finds the best input that keeps the *margins* to the hard
limits, and the *indicators* estimate what the remaining uncertainty there may cost. From these
follows the *decision*: to move, to validate or to stand by.
To validate, the *designer* picks the most informative safe experiment nearby. The *control* layer
adds a linear law that follows the disturbances, and all of it is returned as the *advice*.

The operators' *rules* and the *risk* of a trip restrict all this. The selector then plans a *route*
within reach, with *rounding* to the best safe grid point, and a *ruling* amends the decision.

`_learning.py` wires these blocks together, after chapter 6 of Papasavvas's thesis. `_simple.py` is
the autopilot of chapter 4, which uses the converter and the monitor, and measures gradients by a
*survey* in place of learning. Both are a `Core`. Only the converter runs outside the compiled
programs, so it alone refuses bad data by raising.
"""
