"""What a plan must meet, and how it is to be found out."""

from typing import Literal

from atmsim.network.blueprint import Flow
from atmsim.schema import HalfWidth, LossTarget, PositiveTime, Table


class Goal(Table):
    target_clr: LossTarget | None = None  # None holds only the connections with their own
    max_wait: PositiveTime | None = None
    by: Literal["solver", "sampling", "bound", "simulation"] | None = None
    per: Literal["port", "connection"] = "port"
    precision: HalfWidth = 0.2

    @property
    def port_target(self) -> float | None:
        return self.target_clr if self.per == "port" else None

    def target_of(self, flow: Flow) -> float | None:
        """From end to end."""
        return flow.demand.target_clr or (self.target_clr if self.per == "connection" else None)
