"""The last three stages of a step: convexify the corrected problem, solve it, filter the move."""
