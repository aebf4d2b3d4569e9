"""Every public name of `jrto`, which `_lazy` imports on its first use."""

from . import kernels
from ._analysis._solution_map import Analysis, analyze
from ._analysis._tune import Tuning, tune
from ._autopilot._autopilots import Autopilot, SimpleAutopilot
from ._autopilot._blocks._advice import Advice
from ._autopilot._journal._journal import Journal
from ._autopilot._simulate import Simulation, simulate
from ._corrections._structures import correct, inconsistency
from ._live._watch import watch
from ._logs._log import Log, read_log
from ._loop._method import Method
from ._loop._result import Result
from ._loop._step import State, StepInfo
from ._measuring._external import external, external_simulator
from ._measuring._gradients import Exact, FiniteDifferences
from ._methods._classical import ISOPE, ConstraintAdaptation, TwoStep
from ._methods._convex_ma import ConvexMA
from ._methods._custom import CustomMethod, Move
from ._methods._modifier_methods import ISO, KMFCA, MA, MFCA, KMFCaA
from ._methods._qnma._qnma import QNMA
from ._methods._stages import Iteration
from ._methods._three_level import ThreeLevel
from ._plots._autopilot import plot_model, plot_simulation
from ._plots._comparison import plot_comparison
from ._plots._log import plot_log
from ._plots._run import plot_run
from ._plots._solution_map import plot_solution_map
from ._plots._structures import plot_structures
from ._plots._units import plot_units
from ._problem._benchmark import Benchmark
from ._problem._network import Network, Submodel
from ._problem._optimum import Optimum, optimum
from ._problem._problem import Problem
from ._report._writing import write_report
from ._run import run
from ._studies._comparison import Comparison, compare
from ._studies._structure_study import StructureComparison, StructureStudy
from ._sweeps._folder import StoredSweep, load_sweep
from ._sweeps._grid import Grid, grid
from ._sweeps._reductions import Bins, Histogram, Mean, StatusCounts
from ._sweeps._sweep import sweep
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
    "CustomMethod",
    "Exact",
    "FiniteDifferences",
    "Grid",
    "Histogram",
    "Iteration",
    "Journal",
    "KMFCaA",
    "Log",
    "Mean",
    "Method",
    "Move",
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
    "external_simulator",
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
    "plot_units",
    "read_log",
    "run",
    "simulate",
    "sweep",
    "tune",
    "use_backend",
    "watch",
    "write_report",
]
