"""Checks of the points that release 0.1 stored, which have no checksum."""

import math
from typing import Any

VERSION = "0.1.0"
FAULTS = ", whose intervals lean low and whose tagging ignores the peak rate"
_TABLES = {"ports", "connections", "calls", "call_ports", "classes", "packets"}
_COLUMNS = """
    attempt_rate attempts blocked blocking blocking_high blocking_low blocking_method buffer
    carried_rate category cdv_s clr clr_high clr_low count delay_p50_s delay_p999_s delay_p99_s
    delay_std_s delivered discarded fallbacks fifo_overflow goodput in_flight load lost max_delay_s
    max_queue max_wait_s mean_active mean_active_high mean_active_low mean_delay_high_s
    mean_delay_low_s mean_delay_s mean_fifo_delay_s mean_queue mean_wait_high_s mean_wait_low_s
    mean_wait_s method min_delay_s min_wait_s name note offered offered_erlangs packet_loss
    packet_loss_high packet_loss_low port rate tagged throughput utilization utilization_high
    utilization_low wait_p50_s wait_p999_s wait_p99_s wait_std_s
"""
# Each ratio, with the counts that it is made of.
_RATIOS = {"clr": ("lost", "offered"), "blocking": ("blocked", "attempts")}


def is_sound(stored: dict[str, Any]) -> bool:
    """Whether all keys are known, and the figures that follow from others agree with them."""
    facts, tables = stored["facts"], stored["tables"]
    rows = [facts, *(row for table in tables.values() for row in table)]
    worst = [row for row in tables["ports"] if row["port"] == facts["port"]]
    return (
        set(tables) <= _TABLES
        and all(isinstance(warning, str) for warning in stored["warnings"])
        and set().union(*rows) <= set(_COLUMNS.split())
        and all(map(_adds_up, rows))
        and all(repr(row[key]) == repr(facts[key]) for row in worst for key in row.keys() & facts)
    )


def _adds_up(row: dict[str, Any]) -> bool:
    for ratio, (events, trials) in _RATIOS.items():
        if ratio in row and events in row and (total := row[trials] - row.get("discarded", 0)):
            within = row[f"{ratio}_low"] <= row[ratio] <= row[f"{ratio}_high"]
            if not (within and math.isclose(row[ratio], row[events] / total, rel_tol=1e-14)):
                return False
    return True
