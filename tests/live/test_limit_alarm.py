"""When raw samples raise an alarm, on made-up signals."""

import numpy as np
from live_rig import autopilot

from jrto._live._limit_alarm import LimitAlarm
from jrto._live._sampler import Sample


def alarms(impurities):
    alarm, raised = LimitAlarm(autopilot(), lambda _: None), []
    for impurity in impurities:
        alarm.follow(Sample(0.0, np.array([2, 2, 30, impurity]), np.array([2, 2]), True, ()))
        raised.append(bool(alarm.broken))
    return np.array(raised)


def test_the_alarm_comes_with_the_twelfth_sample_on_end_whenever_they_begin():
    rng = np.random.default_rng(0)
    for _ in range(30):
        # Shorter spells, each ended by a sample that is within the limit or missing.
        spells = [[5.5] * rng.integers(12) + [rng.choice([4.9, np.nan])] for _ in range(4)]
        before = np.concatenate(spells)
        raised = alarms([*before, *[5.5] * 12, *[4.9] * 12])
        assert np.argmax(raised) == len(before) + 11 and not raised[-1]
