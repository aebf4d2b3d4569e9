"""Benchmark plants and their models."""

from ._catalogue import load, names
from ._random import random_benchmark, random_case
from ._studies import study
from ._williams_otto import ReactorModel, ReactorPlant, reactor_network, reactor_problem

__all__ = [
    "ReactorModel",
    "ReactorPlant",
    "load",
    "names",
    "random_benchmark",
    "random_case",
    "reactor_network",
    "reactor_problem",
    "study",
]
