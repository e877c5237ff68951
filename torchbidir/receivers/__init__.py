"""The receivers as `nn.Module`s: hyperparameters, weighting, detection and state."""

from .baselines import ConventionalCG, ConventionalNLMS, ConventionalRLS, MatchedFilter
from .cg import BidirectionalCG
from .detection import Predictive
from .hyperparameters import Hyperparameter
from .nlms import BidirectionalNLMS
from .receiver import Receiver
from .rls import BidirectionalRLS
from .sources import Controller, Schedule
from .state import State
from .weighting import Mixing, Switching, Weighting

__all__ = [
    "BidirectionalCG",
    "BidirectionalNLMS",
    "BidirectionalRLS",
    "Controller",
    "ConventionalCG",
    "ConventionalNLMS",
    "ConventionalRLS",
    "Hyperparameter",
    "MatchedFilter",
    "Mixing",
    "Predictive",
    "Receiver",
    "Schedule",
    "State",
    "Switching",
    "Weighting",
]
