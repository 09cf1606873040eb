"""What every fitting method takes and gives."""

from dataclasses import dataclass, field
from typing import Any

from atmsim.errors import InputError
from atmsim.sources.base import Source

UNSUITED = "The method does not suit"  # a note that opens so is given as a warning


class NotApplicable(InputError):
    """A method cannot model this trace. The message says why, and names a method that suits."""


@dataclass(frozen=True)
class Fit:
    source: Source
    settings: dict[str, Any] = field(default_factory=dict)  # as used, defaults included
    notes: list[str] = field(default_factory=list)  # what the user should know of how it went
    estimates: list[dict[str, Any]] = field(default_factory=list)  # parameter, value, ...
