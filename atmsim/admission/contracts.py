"""Traffic contracts, and the buckets that enforce them."""

from typing import Annotated, Literal, NamedTuple, Self, get_args

import numpy as np
from pydantic import BeforeValidator, model_validator

from atmsim import limits
from atmsim.errors import InputError, located
from atmsim.schema import Count, PositiveRate, Table, Time
from atmsim.sources import chains
from atmsim.sources.envelope import Bucket, Envelope
from atmsim.units import service_ticks, to_ticks

CategoryName = Literal["cbr", "rt-vbr", "nrt-vbr", "ubr"]
Category = Annotated[
    CategoryName, BeforeValidator(lambda x: x.lower() if isinstance(x, str) else x)
]
CATEGORIES: tuple[CategoryName, ...] = get_args(CategoryName)  # in order of priority


class Gcra(NamedTuple):
    """The two buckets of a contract, in picoseconds. An increment of 0 passes everything."""

    peak_increment: int
    sustained_increment: int
    cdvt: int
    burst_tolerance: int


class Contract(Table):
    """Peak cell rate and its tolerance; for VBR also sustainable cell rate and burst size."""

    category: Category
    pcr: PositiveRate | None = None
    cdvt: Time = 0.0
    scr: PositiveRate | None = None
    mbs: Count | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        variable = self.category.endswith("vbr")
        for key, needed in ("pcr", self.category != "ubr"), ("scr", variable), ("mbs", variable):
            if needed and getattr(self, key) is None:
                raise InputError(f"this key is missing, and {self.category} needs it. Add it.", key)
            if key != "pcr" and not variable and getattr(self, key) is not None:
                raise InputError(
                    f"{self.category} has none. Remove it, or use a VBR category.", key
                )
        if self.scr and self.pcr and self.scr > self.pcr:
            raise InputError("is above pcr. Lower it, or check the units.", "scr")
        if slowest := self.scr or self.pcr:
            with located("mbs" if self.mbs else "pcr"):
                memory = (self.mbs or 1) / slowest + self.cdvt
                limits.check(memory, limits.DAY, "seconds of tolerance", "Check the units.")
        return self

    def gcra(self) -> Gcra:
        peak, sustained = (service_ticks(rate) if rate else 0 for rate in (self.pcr, self.scr))
        tolerance = ((self.mbs or 1) - 1) * (sustained - peak)
        return Gcra(peak, sustained, to_ticks(self.cdvt), tolerance)

    def buckets(self, cdvt: float | None = None) -> tuple[Bucket, ...]:
        """What the policer lets through; with a `cdvt` of 0, what the shaper does."""
        if self.pcr is None:
            return ()
        cdvt = self.cdvt if cdvt is None else cdvt
        peak = Bucket(self.pcr, 1 + cdvt * self.pcr)
        if not self.scr or not self.mbs or self.scr == self.pcr:
            return (peak,)
        burst = (self.mbs - 1) * (1 - self.scr / self.pcr)
        return peak, Bucket(self.scr, 1 + burst + cdvt * self.scr)

    def envelope(self) -> Envelope | None:
        """What the contract alone says of its traffic.

        Beside the buckets, which are hard bounds, VBR is taken as an on-off fluid at the peak
        rate whose mean burst is MBS, as Guérin, Ahmadi and Naghshineh do.
        """
        if self.pcr is None:
            return None
        if not self.scr or not self.mbs or self.scr == self.pcr:
            return Envelope(np.zeros((1, 1)), np.array([self.pcr]), "none", self.buckets())
        ending = self.pcr / self.mbs
        flows = np.array([[0, ending], [ending * self.scr / (self.pcr - self.scr), 0]])
        return Envelope(chains.as_generator(flows), np.array([self.pcr, 0]), "none", self.buckets())
