"""How the resolutions are scanned, for each kind of input."""

from typing import NamedTuple

from gpu_bipolar._common.options import Method


class Pace(NamedTuple):
    first: float  # the resolution, as a power of two
    step: float  # likewise
    method: Method
    reach: int  # the steps between the runs whose agreement is steadiness
    coarsest: float  # the scan goes down to this many communities to a component, in effect

    def resolution(self, number: int) -> float:
        return 2.0 ** (self.first + self.step * number)


# Origin: steps that find every plateau of the labelled sets. Going down further did no better.
USUAL = Pace(first=-2, step=0.5, method="leiden", reach=1, coarsest=4)
# Any cut through a cloud of points gains, and looks steady from close by.
# Origin: reaches of 1 to 4 were tried on Gaussian blobs and seven real tables.
FOR_FEATURES = USUAL._replace(reach=4, coarsest=1.5)
# Origin: the cost. A million planted nodes then take five runs.
QUICK = USUAL._replace(first=0, step=2, method="louvain")
# Origin: on the labelled sets with features, the best resolution is mostly ½ to 1.
QUICK_WITH_FEATURES = QUICK._replace(first=-1, step=1)
