"""One sentence on what a fitted model can be trusted for."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]
OPTIMISTIC, PESSIMISTIC = -0.1, 0.25  # errors past which a model is not to be trusted
_FEWEST_COPIES = 5  # below which the estimates are too rough to compare


def copies_errors(rows: Rows) -> Iterator[tuple[int, float]]:
    """Each buffer and error, signed as a capacity error is. One copy more or less is none."""
    for row in rows:
        own, model = row["trace_copies"], row["model_copies"]
        if max(own, model) >= _FEWEST_COPIES:
            yield row["buffer"], (own / max(model, 1) - 1) * (abs(own - model) > 1)


def verdict(capacities: Rows, copies: Rows, unseen: float) -> str:
    if not capacities:
        return "Do not size a link from this model: the trace is too short to check it against."
    alone = _trusted([(row["buffer"], row["capacity_error"]) for row in capacities])
    many = _trusted(list(copies_errors(copies)))
    uses = [
        f"{what} at losses down to {min(row['target_clr'] for row in rows):.0e} ({found})"
        for what, rows, found in (("one copy", capacities, alone), ("many copies", copies, many))
        if found
    ]
    if not uses:
        return "Do not size a link from this model: at no buffer is it close enough to the trace."
    sentence = f"Trust the model for {', and for '.join(uses)}".replace("e-0", "e-")
    if not alone or (copies and not many):
        sentence += f", but not for {'many' if alone else 'one copy'}"
    if not math.isnan(unseen):
        sentence += f"; on a half of the trace that a fit has not seen, it is {unseen:.0%} off"
    return f"{sentence}."


def _trusted(errors: list[tuple[int, float]]) -> str:
    """The buffers at which every error is small enough, and the largest of those errors."""
    by_buffer = defaultdict(list)
    for buffer, error in sorted(errors):
        by_buffer[buffer].append(error)
    good = [
        at for at, own in by_buffer.items() if min(own) >= OPTIMISTIC and max(own) <= PESSIMISTIC
    ]
    if not good:
        return ""
    unbroken = len(good) > 1 and good == [at for at in by_buffer if good[0] <= at <= good[-1]]
    sizes = f"{good[0]:,} to {good[-1]:,}" if unbroken else " or ".join(f"{at:,}" for at in good)
    worst = max(abs(error) for at in good for error in by_buffer[at])
    return f"buffers of {sizes} cells, up to about {max(worst, 0.01):.0%} off"
