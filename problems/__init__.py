"""Benchmark plants and their models."""

from ._campaigns import Campaign, campaign, campaign_names, campaign_on
from ._catalogue import load, names
from ._gas_lift import gas_lift
from ._random import random_benchmark, random_case
from ._reactor_train import reactor_train
from ._studies import study
from ._tennessee_eastman._model import tennessee_eastman_model
from ._tennessee_eastman._plant import TennesseeEastmanPlant
from ._tennessee_eastman._problem import tennessee_eastman_problem
from ._williams_otto import ReactorModel, ReactorPlant, reactor_network, reactor_problem
from ._williams_otto_plant import RecyclePlant

__all__ = [
    "Campaign",
    "ReactorModel",
    "ReactorPlant",
    "RecyclePlant",
    "TennesseeEastmanPlant",
    "campaign",
    "campaign_names",
    "campaign_on",
    "gas_lift",
    "load",
    "names",
    "random_benchmark",
    "random_case",
    "reactor_network",
    "reactor_problem",
    "reactor_train",
    "study",
    "tennessee_eastman_model",
    "tennessee_eastman_problem",
]
