"""The record of what was guessed."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Guesses:
    """For each option that would overrule a guess: the value that was taken, and a sentence that says why."""

    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def take(self, option: str, value: Any, reason: str) -> None:
        """A later guess replaces an earlier one."""
        self.values[option], self.reasons[option] = value, reason
