"""Allocation methods for clinical trials. Pure: no database, clock, files or global random state.

`Randomiser` runs a trial in memory. The gateway calls the functions beneath it, `decide` and
`record`, and keeps the tally itself. `engine.simulation` needs NumPy; nothing here does.
"""

from engine.allocation import ALGORITHM, Allocation
from engine.custom import missing_functions
from engine.decisions import Prepared, decide, decide_from_draws, force, manual
from engine.design import Design
from engine.draws import keyed_draw, knuth_draw
from engine.errors import (
    DesignError,
    EngineError,
    FunctionError,
    LevelError,
    ListExhausted,
    TallyError,
)
from engine.keys import Levels, Tally
from engine.parts import (
    Arm,
    BigStick,
    Blocks,
    BlockUrn,
    Factor,
    MassUrn,
    Maximal,
    Method,
    Minimisation,
    PreparedList,
    Simple,
    SufficientBalance,
    Treatment,
    Urn,
)
from engine.randomiser import Randomiser
from engine.tally import correct, record, tally_keys, withdraw

__all__ = [
    "ALGORITHM",
    "Allocation",
    "Arm",
    "BigStick",
    "BlockUrn",
    "Blocks",
    "Design",
    "DesignError",
    "EngineError",
    "Factor",
    "FunctionError",
    "LevelError",
    "Levels",
    "ListExhausted",
    "MassUrn",
    "Maximal",
    "Method",
    "Minimisation",
    "Prepared",
    "PreparedList",
    "Randomiser",
    "Simple",
    "SufficientBalance",
    "Tally",
    "TallyError",
    "Treatment",
    "Urn",
    "correct",
    "decide",
    "decide_from_draws",
    "force",
    "keyed_draw",
    "knuth_draw",
    "manual",
    "missing_functions",
    "record",
    "tally_keys",
    "withdraw",
]
