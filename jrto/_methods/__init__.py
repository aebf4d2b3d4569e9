"""The RTO methods. Each is a composition of the stages correct, convexify, solve and filter."""
