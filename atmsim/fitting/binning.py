"""A trace as counts in bins, for the methods that fit its rate."""

from atmsim.errors import InputError, located
from atmsim.fitting.base import NotApplicable
from atmsim.kernels import Array
from atmsim.traces.statistics import natural_bin
from atmsim.traces.trace import Trace
from atmsim.units import show_time


def binned(trace: Trace, bin: float | None, least: int) -> tuple[Array, float]:
    """The cells in each of at least `least` bins, and the bin in seconds."""
    if trace.step and trace.records < least:
        raise NotApplicable(
            f"this method needs at least {least} steps, and the trace has {trace.records}. "
            "Give a longer trace, or use method auto."
        )
    if not trace.step and int(trace.ticks[-1]) < 32:
        raise NotApplicable(
            "all records come at one instant, so there is no rate to fit. Give a longer trace, "
            "or use method auto."
        )
    if bin is None:  # a whole number of bins leaves no cell out
        bin = trace.step or trace.span / round(trace.span / natural_bin(trace))
    if bin * trace.per_second < 1:
        raise InputError("is shorter than a tick of the trace's clock. Give a wider one.", "bin")
    if trace.span / bin + 1e-9 < least:
        widest = show_time(trace.span / least)
        raise InputError(f"leaves fewer than {least} bins. Give at most {widest}.", "bin")
    with located("bin"):
        return trace.counts(bin), float(bin)
