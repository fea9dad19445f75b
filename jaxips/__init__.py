"""Rare events of Markov chains, by interacting particles.

The public interface is `__all__` here and in `jaxips.models`, `jaxips.theory` and `jaxips.plot`.
"""

from jaxips import models, plot, theory
from jaxips.failures import absorb_failures
from jaxips.methods.curve import curve
from jaxips.methods.design.design import design
from jaxips.methods.estimate import estimate
from jaxips.methods.importance import importance_sampling
from jaxips.methods.log_probability import log_probability
from jaxips.methods.passage.first_passage import first_passage
from jaxips.methods.passage.mean_time import mean_passage_time
from jaxips.methods.quantile import quantile
from jaxips.methods.rate import rate_function
from jaxips.methods.return_time import return_time
from jaxips.methods.simulate import simulate
from jaxips.methods.sweep import sweep
from jaxips.methods.tune import tune
from jaxips.model import ExternalModel, Model, ModelError, UniformStep
from jaxips.models.command import command_model
from jaxips.path_scores import running_max, time_average
from jaxips.potentials import Increment, Level, Potential
from jaxips.potentials.steering import SteeringPlan
from jaxips.potentials.tuned import TunedPotential
from jaxips.results.answer import Answer
from jaxips.results.conditional import Conditional, Moment
from jaxips.results.curve import Curve
from jaxips.results.density import Density
from jaxips.results.design import Design, Iterate
from jaxips.results.drivers import Driver
from jaxips.results.estimate import Estimate
from jaxips.results.given import Way
from jaxips.results.mean_time import MeanTime
from jaxips.results.passage import Passage
from jaxips.results.quantile import Quantile
from jaxips.results.rate import RateFunction
from jaxips.results.return_times import ReturnTimes
from jaxips.results.run import Run, Status
from jaxips.results.sensitivity import Sensitivity
from jaxips.results.sweep import Sweep
from jaxips.storage.archive import load, save
from jaxips.version import __version__

__all__ = [
    "Answer",
    "Conditional",
    "Curve",
    "Density",
    "Design",
    "Driver",
    "Estimate",
    "ExternalModel",
    "Increment",
    "Iterate",
    "Level",
    "MeanTime",
    "Model",
    "ModelError",
    "Moment",
    "Passage",
    "Potential",
    "Quantile",
    "RateFunction",
    "ReturnTimes",
    "Run",
    "Sensitivity",
    "Status",
    "SteeringPlan",
    "Sweep",
    "TunedPotential",
    "UniformStep",
    "Way",
    "__version__",
    "absorb_failures",
    "command_model",
    "curve",
    "design",
    "estimate",
    "first_passage",
    "importance_sampling",
    "load",
    "log_probability",
    "mean_passage_time",
    "models",
    "plot",
    "quantile",
    "rate_function",
    "return_time",
    "running_max",
    "save",
    "simulate",
    "sweep",
    "theory",
    "time_average",
    "tune",
]
