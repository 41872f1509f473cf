"""How a check fails."""

from collections.abc import Iterable

from ..errors import listed


class ClaimError(AssertionError):
    """A condition or a conclusion of the theory does not hold.

    Attributes:
        claim: which one, such as "unique minimum" or "symmetry".
        example: the case that shows it.
    """

    def __init__(self, claim: str, example: str) -> None:
        super().__init__(claim, example)
        self.claim, self.example = claim, example

    def __str__(self) -> str:
        return f"The claim {self.claim!r} fails. {self.example}"


def shown(names: Iterable[object], values: Iterable[float]) -> str:
    """Named numbers, for a counter-example."""
    pairs = (f"{name} = {value:.5g}" for name, value in zip(names, values, strict=True))
    return f"({listed(pairs, 8)})"
