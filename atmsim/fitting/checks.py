"""What the published methods check of the model that they are about to return."""

from typing import Any, TypeVar

from atmsim.errors import InputError
from atmsim.fitting.base import NotApplicable
from atmsim.sources.base import Source
from atmsim.traces.trace import Trace

Model = TypeVar("Model", bound=Source)


def build(model: type[Model], **keys: Any) -> Model:
    """The source, or a refusal that does not blame the user for a key they never wrote."""
    try:
        return model(**keys)
    except InputError as error:
        raise NotApplicable(
            f"the fitted model is past what a source can hold ({str(error).rstrip('.')}). "
            "Check the trace's units, or use method auto."
        ) from None


def mean_rate_notes(source: Source, trace: Trace, cause: str) -> list[str]:
    """A note if the model's mean rate is more than 1% from the trace's."""
    error = source.mean_rate / trace.mean_rate - 1
    if abs(error) <= 0.01:
        return []
    side = "above" if error > 0 else "below"
    return [f"The model's mean rate is {abs(error):.1%} {side} the trace's: {cause}."]
