"""Read reactions such as "prey + predator -> 2 predator" into tables of whole numbers."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

_TERM = re.compile(r"(\d*)\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")
_MOST_CONSUMED = 170  # the hazard divides by its factorial, which must fit in float64
_MOST_PRODUCED = 2**53  # beyond it, float64 skips whole numbers


class Reactions(NamedTuple):
    """Each table has one row for each reaction and one column for each species."""

    consumed: tuple[tuple[int, ...], ...]
    changes: tuple[tuple[int, ...], ...]

    def factors(self, reaction: int) -> list[tuple[int, int]]:
        """Pairs (species, k): the product of count − k counts the ordered choices of reactants."""
        return [(s, k) for s, order in enumerate(self.consumed[reaction]) for k in range(order)]

    def orderings(self, reaction: int) -> int:
        """How often that product counts each set of reactants."""
        return math.prod(map(math.factorial, self.consumed[reaction]))


def parse_reactions(equations: Sequence[str], species: Sequence[str]) -> Reactions:
    if not equations:
        raise ValueError("reactions is empty. Pass a list such as ['A + B -> 2 B', 'B ->'].")
    consumed, changes = [], []
    for equation in equations:
        if not isinstance(equation, str):
            raise TypeError(f"reactions must be strings such as 'A + B -> 2 B', not {equation!r}.")
        sides = equation.split("->")
        if len(sides) != 2 or "<" in equation:
            raise ValueError(
                f"The reaction {equation!r} must have exactly one '->'. Write a reversible "
                "reaction as two."
            )
        before = _parse_side(sides[0], equation, species, _MOST_CONSUMED)
        after = _parse_side(sides[1], equation, species, _MOST_PRODUCED)
        consumed.append(before)
        changes.append(tuple(new - old for old, new in zip(before, after, strict=True)))
    return Reactions(tuple(consumed), tuple(changes))


def _parse_side(side: str, equation: str, species: Sequence[str], most: int) -> tuple[int, ...]:
    counts = dict.fromkeys(species, 0)
    for term in [] if side.strip() in _NOTHING else side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None:
            raise ValueError(
                f"Cannot read {term.strip()!r} in the reaction {equation!r}. A term is a species, "
                "with an optional whole number before it, as in '2 prey'."
            )
        multiple, name = match.groups()
        if name not in counts:
            raise ValueError(
                f"The reaction {equation!r} names {name!r}, which initial_state lacks. Give "
                f"every species a starting count; it has {', '.join(species)}."
            )
        counts[name] += int(multiple or 1)
        if counts[name] > most:
            raise ValueError(
                f"The reaction {equation!r} has more than {most:,} of {name!r} on one side, which "
                "is the limit. Count the species in larger units."
            )
    return tuple(counts.values())
