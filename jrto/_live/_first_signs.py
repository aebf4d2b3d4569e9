"""Waits for the first sign of life from each output whose noise is stated.

A sensor that froze before the campaign began has no noise to lose, and looks perfectly steady. But
if other measurements vary, and it does not show the noise that the user has stated, it cannot be
believed until it changes. If no measurement changes at all, the plant may just be quiet. Then the
first move puts its sensors to the test, in `_staleness.py`.
"""

import math
from collections.abc import Collection, Mapping

# After so many samples in which no measurement has changed, the whole plant is taken to be quiet.
# They are too few to be announced as missing data.
_QUIET_SAMPLES = 8
_RESTLESS_CHANGES = 6  # After so many samples with a change, a pause no longer makes it quiet.


class FirstSigns:
    """`awaited` has the names of the outputs that have given no sign of life yet."""

    def __init__(self, awaited: Collection[str]) -> None:
        self.awaited = set(awaited)
        self._last_values: dict[str, float] = {}
        self._quiet_samples = 0
        self._changes = 0

    def follow(self, values: Mapping[str, float]) -> None:
        """Takes a sample of all the measurements, with NaN for those that have a fault."""
        present = {name: value for name, value in values.items() if not math.isnan(value)}
        changed = {
            name for name, value in present.items() if self._last_values.get(name, value) != value
        }
        self._last_values |= present
        self.awaited -= changed
        self._changes += bool(changed)
        self._quiet_samples = 0 if changed else self._quiet_samples + 1

    def fault(self, name: str, value: float) -> str | None:
        is_in_doubt = name in self._still and self._last_values[name] == value
        return "has never changed" if is_in_doubt and not self._is_quiet else None

    @property
    def warning(self) -> str | None:
        """What a person should check, if an output has stood still so far."""
        if not self._still:
            return None
        doubt = f"The stated noise does not show in {' and '.join(self._still)}."
        if self._is_quiet:
            return (
                f"{doubt} The whole plant is quiet, so a frozen sensor would show only after the "
                "first move. Check the sensors."
            )
        return (
            f"{doubt} Such a value may be frozen, and counts only once it has changed. An "
            "analyser's next reading will do. If the sensor is sound but coarse, move the plant by "
            "hand until it changes, or state its noise as 0."
        )

    @property
    def _still(self) -> list[str]:
        """Zero is spared, since a flow that has stopped really has no noise."""
        return sorted(name for name in self.awaited if self._last_values.get(name, 0) != 0)

    @property
    def _is_quiet(self) -> bool:
        return self._quiet_samples > _QUIET_SAMPLES and self._changes < _RESTLESS_CHANGES
