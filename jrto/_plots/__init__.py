"""The figures. Matplotlib is imported on first use, and no window opens."""
