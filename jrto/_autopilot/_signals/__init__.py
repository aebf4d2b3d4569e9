"""From raw samples to experiments: noise estimates and the detection of steady states."""
