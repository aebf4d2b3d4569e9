"""Every public name of `jrto`, which `_lazy` imports on its first use."""

from . import kernels
from ._analysis import Analysis, analyze, plot_solution_map
from ._autopilot._advice import Advice
from ._autopilot._autopilots import Autopilot, SimpleAutopilot
from ._autopilot._figures import plot_model, plot_simulation
from ._autopilot._journal import Journal
from ._autopilot._simulate import Simulation, simulate
from ._baselines import ISOPE, ConstraintAdaptation, ConvexMA, TwoStep
from ._benchmark import Benchmark
from ._comparison import Comparison, compare, plot_comparison
from ._correction import correct, inconsistency
from ._external import external
from ._gradients import Exact, FiniteDifferences
from ._logs._figure import plot_log
from ._logs._log import Log, read_log
from ._method import Method, State, StepInfo
from ._modifier_methods import ISO, KMFCA, MA, MFCA, KMFCaA
from ._network import Network, Submodel
from ._optimum import Optimum, optimum
from ._plots import plot_run
from ._problem import Problem
from ._qnma import QNMA
from ._result import Result
from ._run import run
from ._structure_plots import plot_structures
from ._structure_study import StructureComparison, StructureStudy
from ._sweeps._folder import StoredSweep, load_sweep
from ._sweeps._grid import Grid, grid
from ._sweeps._reductions import Bins, Histogram, Mean, StatusCounts
from ._sweeps._sweep import sweep
from ._three_level import ThreeLevel
from ._tune import Tuning, tune
from .kernels import Status
from .kernels._compiling import Backend, jit, last_backend, use_backend

__all__ = [
    "ISO",
    "ISOPE",
    "KMFCA",
    "MA",
    "MFCA",
    "QNMA",
    "Advice",
    "Analysis",
    "Autopilot",
    "Backend",
    "Benchmark",
    "Bins",
    "Comparison",
    "ConstraintAdaptation",
    "ConvexMA",
    "Exact",
    "FiniteDifferences",
    "Grid",
    "Histogram",
    "Journal",
    "KMFCaA",
    "Log",
    "Mean",
    "Method",
    "Network",
    "Optimum",
    "Problem",
    "Result",
    "SimpleAutopilot",
    "Simulation",
    "State",
    "Status",
    "StatusCounts",
    "StepInfo",
    "StoredSweep",
    "StructureComparison",
    "StructureStudy",
    "Submodel",
    "ThreeLevel",
    "Tuning",
    "TwoStep",
    "analyze",
    "compare",
    "correct",
    "external",
    "grid",
    "inconsistency",
    "jit",
    "kernels",
    "last_backend",
    "load_sweep",
    "optimum",
    "plot_comparison",
    "plot_log",
    "plot_model",
    "plot_run",
    "plot_simulation",
    "plot_solution_map",
    "plot_structures",
    "read_log",
    "run",
    "simulate",
    "sweep",
    "tune",
    "use_backend",
]
