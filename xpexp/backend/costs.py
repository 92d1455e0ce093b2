"""What work costs on a device, for the forecasts by which a method is chosen."""

from dataclasses import dataclass

_RELUCTANCE = 5.0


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
    #: What an entry of sparse factors adds to each solve, if the device makes it.
    factor_entry: float = 0.0

    @property
    def reluctance(self) -> float:
        """The gain that a factorisation must promise before a matrix is fetched to be looked at.

        Few matrices give that best case, and the look costs as much as many products on a device.
        """
        return _RELUCTANCE if self.transfer else 1.0


#: Two cores of a server's processor. Small dense matrices and factors are always the host's work.
HOST = Costs(call=5.0, wait=0.0, entry=1 / 2000, flop=1 / 30_000, transfer=0.0)
#: A GPU with 500 GB/s, on a bus of 10 GB/s. These are estimates, which `xpexp bench` sets beside
#: what it measures. CuPy has cuSPARSE analyse the factors anew for each solve, and a solve with
#: 2e8 entries is reported to take 4 s.
DEVICE = Costs(
    call=10.0, wait=10.0, entry=1 / 60_000, flop=1 / 200_000, transfer=1e-4, factor_entry=0.02
)
#: The same GPU under an array library's own operations, several of which make one kernel's work.
UNFUSED_DEVICE = Costs(call=30.0, wait=10.0, entry=1 / 25_000, flop=1 / 200_000, transfer=1e-4)
