"""A trial's definition: its arms, questions and factors, and the checking of answers."""

from ivrs.protocol.definition import Protocol
from ivrs.protocol.questions import Question
from ivrs.protocol.reading import parse_protocol, read_protocol, read_trial_text

__all__ = ["Protocol", "Question", "parse_protocol", "read_protocol", "read_trial_text"]
