"""How a measure becomes Shapley values, or a matrix."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from gpu_bipolar._common.declaration import OptionGroup, count_from, number_from, option
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.operators import OperatorChoice
from gpu_bipolar._common.options import operator_of, seed_option

ShapleyMethod: TypeAlias = Literal["auto", "exact", "sample"]
Removal: TypeAlias = Literal["restrict", "renormalise"]
Sign: TypeAlias = Literal["abs", "clip"]


@dataclass
class ShapleyOptions(OptionGroup):
    topic = "Measures"

    method: ShapleyMethod = option("auto", "Exact values, or a sample of permutations.")
    phi: OperatorChoice = option(
        "mean", "Merges the two Shapley differences of a pair.", operator_of(2)
    )
    removal: Removal = option("restrict", "The game that is left without a player.")
    sign: Sign = option("abs", "What a negative difference becomes.")
    samples: int | None = option(None, "The permutations to draw.", count_from(4, 2**32))
    tolerance: float | None = option(
        None, "Stop sampling at this standard error.", number_from(1e-300, 1)
    )
    seed: int = seed_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "exact" and (self.samples or self.tolerance):
            raise InputError('samples and tolerance do not go with method="exact"')

    def own_changes(self) -> dict[str, object]:
        """Return the changed options but for the seed, which the method shares."""
        return self.changed(name for name in self.declared() if name != "seed")
