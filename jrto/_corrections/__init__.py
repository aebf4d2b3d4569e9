"""The second stage of a step: the model is made to agree with the plant at the applied input."""
