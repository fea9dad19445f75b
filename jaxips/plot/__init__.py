"""Plots of results, with matplotlib, which the extra `plot` installs.

Each function draws on `ax`, or on new axes if none is given, and returns the axes.
"""

from jaxips.plot.committor import committor
from jaxips.plot.curves import (
    conditional,
    curve,
    density,
    p2_ratio,
    rate_function,
    return_times,
    tail,
)
from jaxips.plot.design import design
from jaxips.plot.drivers import drivers
from jaxips.plot.population import diagnostics, genealogy
from jaxips.plot.ways import ways

__all__ = [
    "committor",
    "conditional",
    "curve",
    "density",
    "design",
    "diagnostics",
    "drivers",
    "genealogy",
    "p2_ratio",
    "rate_function",
    "return_times",
    "tail",
    "ways",
]
