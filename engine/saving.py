"""A design as plain data, and back."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from decimal import Decimal
from typing import Any

from engine.design import Design
from engine.errors import EngineError
from engine.parts import CUSTOM_FUNCTIONS, KINDS, Arm, Factor, Treatment, kind_of

# Written only when they are used, so that a state saved before they existed still matches.
_UNLESS_UNUSED = ("overall_weight", "stratum_weight", "numeric")


def design_to_dict(design: Design) -> dict[str, Any]:
    """JSON-able. A function given as a callable is only named: code is never saved."""
    settings = {field.name: getattr(design.method, field.name) for field in fields(design.method)}
    described: dict[str, Any] = _plain(
        {
            "arms": [asdict(arm) for arm in design.arms],
            "treatments": [asdict(treatment) for treatment in design.treatments],
            "factors": [asdict(factor) for factor in design.factors],
            "method": {"kind": kind_of(design.method), **settings},
        }
    )
    return described


def design_from_dict(saved: Mapping[str, Any]) -> Design:
    settings = dict(saved["method"])
    if any(isinstance(settings.get(role), dict) for role in CUSTOM_FUNCTIONS):
        raise EngineError("The design has custom functions, which are not saved. Pass the design.")
    kind = KINDS[settings.pop("kind")]
    return Design(
        [Arm(**arm) for arm in saved["arms"]],
        [Factor(**_restored(factor)) for factor in saved["factors"]],
        kind(**_restored(settings)),
        [Treatment(**treatment) for treatment in saved["treatments"]],
    )


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            key: _plain(each) for key, each in value.items() if each or key not in _UNLESS_UNUSED
        }
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if callable(value):
        return {"callable": getattr(value, "__name__", type(value).__name__)}
    return value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        if "decimal" in value:
            return Decimal(value["decimal"])
        return {key: _restored(each) for key, each in value.items()}
    return [_restored(each) for each in value] if isinstance(value, list) else value
