"""The first stage of a step: experiments on the plant give its outputs and their gradients."""
