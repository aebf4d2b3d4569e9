"""Differentiable real-time optimization of steady-state plants."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from . import kernels
from ._analysis import Analysis, analyze, plot_solution_map
from ._benchmark import Benchmark
from ._correction import correct, inconsistency
from ._gradients import Exact
from ._grid import Grid, grid
from ._method import Method, State, StepInfo
from ._modifier_methods import ISO, KMFCA, MA, MFCA, KMFCaA
from ._network import Network, Submodel
from ._optimum import Optimum, optimum
from ._plots import plot_run
from ._problem import Problem
from ._result import Result
from ._run import run
from ._structure_plots import plot_structures
from ._structure_study import StructureComparison, StructureStudy
from ._sweep import sweep
from ._tune import Tuning, tune
from .kernels import Status

__all__ = [
    "ISO",
    "KMFCA",
    "MA",
    "MFCA",
    "Analysis",
    "Benchmark",
    "Exact",
    "Grid",
    "KMFCaA",
    "Method",
    "Network",
    "Optimum",
    "Problem",
    "Result",
    "State",
    "Status",
    "StepInfo",
    "StructureComparison",
    "StructureStudy",
    "Submodel",
    "Tuning",
    "analyze",
    "correct",
    "grid",
    "inconsistency",
    "kernels",
    "optimum",
    "plot_run",
    "plot_solution_map",
    "plot_structures",
    "run",
    "sweep",
    "tune",
]
