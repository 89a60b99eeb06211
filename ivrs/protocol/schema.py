"""The trial file as a JSON Schema, from which an editor offers keys and values.

It knows each key's form. Whether the keys make sense together is for `ivrs trial check`.
"""

from typing import Any

from engine.parts import GENERATORS, IMBALANCES, RULES, UNEQUAL
from ivrs.protocol.trial_file import TrialFile

_CHOICES = {"imbalance": IMBALANCES, "rule": RULES, "unequal": UNEQUAL, "generator": GENERATORS}
_ABOUT = {
    "id": "Names the trial in commands, addresses and texts: small letters, digits, - and _.",
    "name": "Spoken in the greeting.",
    "phone": "The trial's own number, with its country code.",
    "helpline": "The coordinating centre's number, for a caller in trouble.",
    "limit": "No more subjects than this are randomised.",
    "target": "The recruitment to chart against.",
    "subject": "How subjects are numbered, and told apart.",
    "arms": "The treatments, and their ratio.",
    "treatments": "In place of arms, for a factorial trial.",
    "questions": "What a caller is asked, in order.",
    "factors": "The questions to balance on. A factor may also be site or country.",
    "method": "How the next arm is chosen.",
    "eligibility": "Criteria that span several questions.",
    "caps": "Limits on the subjects of one kind.",
    "randomisations": "Further randomisations, in the same call or later.",
    "kits": "How a treatment reaches its patient.",
    "supply": "Automatic resupply, in doses of each arm at each site.",
    "visits": "When further kits fall due.",
    "unblinding": "Who may break the blind in an emergency, and how.",
}


def trial_file_schema() -> dict[str, Any]:
    schema: dict[str, Any] = _for_toml(TrialFile.model_json_schema())
    for key, choices in _CHOICES.items():
        schema["$defs"]["MethodSection"]["properties"][key]["enum"] = list(choices)
    for key, about in _ABOUT.items():
        schema["properties"][key]["description"] = about
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _for_toml(node: Any) -> Any:
    """TOML has no null. The models' own titles, docstrings and defaults are for programmers."""
    if isinstance(node, list):
        return [_for_toml(each) for each in node if each != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    kept = {
        key: _for_toml(value)
        for key, value in node.items()
        if key not in ("title", "description", "default")
    }
    return kept.pop("anyOf")[0] | kept if len(kept.get("anyOf", ())) == 1 else kept
