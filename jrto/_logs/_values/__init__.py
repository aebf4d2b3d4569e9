"""From the cells of a signal to its numbers, with NaN for what is missing."""
