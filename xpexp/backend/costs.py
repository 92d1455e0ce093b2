"""What work costs on a device, for the forecasts by which a method is chosen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Costs:
    """Times in microseconds. Only their ratios matter, and those within a factor of about 3."""

    #: One call of a kernel from Python, whatever its size.
    call: float
    #: One wait for the device's queue to empty, as reading an inner product takes.
    wait: float
    #: One number that a kernel reads or writes, in a vector or a sparse matrix.
    entry: float
    #: One operation in a product of dense matrices. An n by n product has 2n³.
    flop: float
    #: One byte between the host and the device. It is zero where they share their memory.
    transfer: float


#: Two cores of a server's processor. Small dense matrices and factors are always the host's work.
HOST = Costs(call=5.0, wait=0.0, entry=1 / 2000, flop=1 / 30_000, transfer=0.0)
