"""From a file of any format to its cells as text. The format is told by content, not by suffix.

A blank cell may be taken to repeat the value before, so only a cell that is truly empty is blank.
One whose value is unknown holds a word: an error such as `#N/A`, `NaN`, `#NO VALUE` for a formula
that was never calculated, `#MERGED` under a neighbour's merged cell, `#MISALIGNED` in a line of
aligned text that does not fit the columns, and `(cut off)` throughout a half-written last line.

A typed number is written in all its digits if it is whole, and otherwise as `%.17e`. Dates and
clocks are ISO 8601, in UTC with a `Z` if they have a zone; durations are hours:minutes:seconds.
Aligned text has the separator " ", and one reading for each line that may be its header.
"""

from ._cut_off import CUT_OFF, MISALIGNED
from ._formats import readings
from ._reading import Block, Reading

__all__ = ["CUT_OFF", "MISALIGNED", "Block", "Reading", "readings"]
