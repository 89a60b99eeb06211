"""Many trials at once, with NumPy: simulation and the re-randomisation test.

Each array's last axis runs across replicates, so one pass of Python allocates the next subject
of thousands of trials. The chances come from the live engine's own rules.
"""

from engine.simulation.plan import Plan
from engine.simulation.population import Population, Profiles
from engine.simulation.redrawing import Allocated, Corrected, Event, Withdrawn
from engine.simulation.replay import allocations
from engine.simulation.rerandomisation import Rerandomisation, concurrent, rerandomise
from engine.simulation.summary import Imbalance, Proportion, Summary, simulate

__all__ = [
    "Allocated",
    "Corrected",
    "Event",
    "Imbalance",
    "Plan",
    "Population",
    "Profiles",
    "Proportion",
    "Rerandomisation",
    "Summary",
    "Withdrawn",
    "allocations",
    "concurrent",
    "rerandomise",
    "simulate",
]
