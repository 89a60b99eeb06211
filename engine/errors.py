"""What the engine raises. After any of these, nothing has been allocated or counted."""

from collections.abc import Iterable


class EngineError(ValueError):
    """The base of every error that the engine raises on purpose."""


class DesignError(EngineError):
    """A wrong design. `problems` holds every fault, as (trial-file key, message)."""

    def __init__(self, problems: Iterable[tuple[str, str]]) -> None:
        self.problems = list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(f"{key}: {message}" for key, message in self.problems)


class LevelError(EngineError):
    """A subject's levels do not fit the design's factors."""


class TallyError(EngineError):
    """The tally does not belong to this design, or an event is out of order."""


class FunctionError(EngineError):
    """A custom function is missing, failed, or returned something unusable."""


class ListExhausted(EngineError):
    """The prepared list has no slot left in this stratum."""

    def __init__(self, stratum: tuple[str, ...]) -> None:
        self.stratum = stratum
        super().__init__(stratum)

    def __str__(self) -> str:
        where = f" for the stratum {', '.join(self.stratum)}" if self.stratum else ""
        return f"The prepared list has run out{where}. Extend the list, then try again."
