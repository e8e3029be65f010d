"""A race among families, which knows none by name: the best density on held-out simulations wins.

Every family first gets a quick fit. Only the leaders get more: their variants, a thorough fit, and
other breadths of simulations. A later or dearer entry must beat the leader by its standard error.
In the end, a finalist that is clearly better at telling θ from x overrules the density.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime._parallel import side_by_side
from .._runtime._random import derive_seed, seeded
from .._runtime._storage import prefixed, under
from .._version import __version__
from ._split import SHARES, Split
from .families._protocol import Family, Fit, Training


class Rules(NamedTuple):
    """The settings of the race. Gains are in nats for each held-out simulation."""

    # An entry that is further behind gets no more work: the least, for each output, and the most.
    margin: tuple[float, float, float] = (0.5, 0.05, 2.0)
    least_gain: float = 0.01  # of a variant on its parent, for its own variants to be tried
    slow: float = 8.0  # the cost of a family that searches for its terms, or trains a network
    dear: float = 10.0  # a cost from which a family is fitted as seldom as can be
    # Rounds that a loser sits out, and as many again for each doubling of its cost; half if close.
    rest: float = 1.0
    ample: int = 200  # simulations, from which a fit that only steers needs no held-out ones
    most_beyond: int = 450  # simulations past the near ones, when a family gets a second offer
    least_to_pair: int = 500  # held-out simulations; on fewer, noise hides who pairs them better
    most_outputs_to_pair: int = 24  # with more, it would take as long as the fits
    uses_warm_starts: bool = True
    least_for_threads: int = 5000  # values; on fewer, threads would only wait for each other


RULES = Rules()


class History(NamedTuple):
    """What the races of earlier rounds found. Keys are those of `Entry`."""

    resting: Mapping[str, int] = {}  # rounds left to sit out
    breadth: int = 1  # the winner's place in `Split.breadths`
    warm_starts: Mapping[str, Mapping[str, Tensor]] = {}
    columns: tuple[int, ...] = ()  # that the warm starts are for
    num_races: int = 0
    champion: str = ""  # the last winner

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        values: dict[str, Any] = {
            "resting": self.resting,
            "breadth": self.breadth,
            "columns": self.columns,
        }
        values |= {"num_races": self.num_races, "champion": self.champion}
        tensors: dict[str, Tensor] = {}
        for at, start in enumerate(self.warm_starts.values()):
            tensors |= prefixed(f"{at}/", start)
        return values | {"keys": list(self.warm_starts), "release": __version__}, tensors

    @classmethod
    def unpack(cls, values: Mapping[str, Any] | None, tensors: Mapping[str, Tensor]) -> "History":
        """Another release's families may start from other tensors, so theirs are left behind."""
        if values is None or values["release"] != __version__:
            return cls()
        starts = {key: under(f"{at}/", tensors) for at, key in enumerate(values["keys"])}
        return cls(
            values["resting"],
            values["breadth"],
            starts,
            tuple(values["columns"]),
            values["num_races"],
            values.get("champion", ""),
        )


class Entrant(NamedTuple):
    key: str  # the place of its first ancestor among the families, and the names since
    family: Family


class Entry(NamedTuple):
    key: str
    family: Family
    cost: float
    size: int  # of the nearest simulations
    is_thorough: bool
    previous: Mapping[str, Tensor] | None  # its warm start from the rounds before
    fit: Fit
    scores: Tensor  # of the held-out simulations

    @property
    def entrant(self) -> Entrant:
        return Entrant(self.key, self.family)

    @property
    def is_dear(self) -> bool:
        return self.cost >= RULES.dear


class Race(NamedTuple):
    winner: Entry | None  # None if there was nothing to fit, or every family declined
    finalists: list[Entry]  # the best of each family and its variants, the winner among them
    entries: list[Entry]  # every fit that was made
    history: History


def hold_race(
    split: Split,
    families: Sequence[Family],
    history: History,
    thorough: bool,
    explores: bool = True,
) -> Race:
    """Without `explores`, each family gets one fit, on the last winner's breadth."""
    columns = tuple(split.columns.fitted.tolist())
    if not columns:
        return Race(None, [], [], history)
    if columns != history.columns or not RULES.uses_warm_starts:
        history = history._replace(warm_starts={})
    heat = _Heats(split, history, {} if thorough else history.resting)
    roots = [Entrant(f"{at} {family.name}", family) for at, family in enumerate(families)]
    size = split.breadths[min(history.breadth, len(split.breadths) - 1)]

    entries = heat(heat.awake(roots), size, thorough and not explores)
    entries = entries or heat([each for each in roots if each.key in heat.resting], size, False)
    quick, losers = _try_variants(heat, entries, size, thorough) if explores else (entries, [])
    entries = _hold_final(heat, roots, quick, size) if thorough and explores else quick
    if not entries:
        return Race(None, [], [], history)
    if explores and not (leader := best_of(entries)).is_dear:
        sizes = [other for other in split.breadths if other != leader.size]
        if not thorough:  # the rounds take turns, and each third tries none
            sizes = sizes[history.num_races % 3 :][:1]
        entries = entries + heat.run([(leader.entrant, each) for each in sizes], leader.is_thorough)
    if thorough and explores:
        entries = _appeal(heat, entries)
    winner = best_of(entries)

    losers += [each for each in quick if not heat.is_close(each, winner)]
    rests = {key: left - 1 for key, left in heat.resting.items() if left > 1}
    rests |= {each.key: int(_rest_of(each) / 2) for each in quick}
    rests |= {each.key: round(_rest_of(each)) for each in losers}
    if not history.num_races:  # few draws from the prior say little of what a slow family can do
        rests |= {each.key: 1 for each in losers if each.cost >= RULES.slow}
    starts = heat.warm_starts | {winner.key: getattr(winner.fit, "warm_start", None) or {}}
    history = History(
        {key: left for key, left in rests.items() if left and not winner.key.startswith(key)},
        bisect_left(split.breadths, winner.size) if len(split.breadths) > 1 else history.breadth,
        {key: start for key, start in starts.items() if start},
        columns,
        history.num_races + 1,
        winner.key,
    )
    return Race(winner, _leaders(entries), heat.entries, history)


def _try_variants(
    heat: "_Heats", entries: list[Entry], size: int, thorough: bool
) -> tuple[list[Entry], list[Entry]]:
    """The entries with their variants, for as long as those gain; and the variants that did not."""
    losers, growing = [], entries
    while growing:
        leader = best_of(entries)
        close = {old.key for old in growing if heat.is_close(old, leader)}
        # The last winner may be far better than its parent, and so returns whatever that scores.
        pairs = [
            (old, new)
            for old in growing
            for new in heat.variants(old)
            if old.key in close or heat.leads_to_champion(new)
        ]
        parents = {new.key: old for old, new in pairs}
        # While it only steers, a dear variant is tried only for the leader.
        wanted = [
            new
            for old, new in pairs
            if thorough
            or old is leader
            or heat.leads_to_champion(new)
            or heat.cost(new, size) < RULES.dear
        ]
        fresh = heat(heat.awake(wanted), size, False)
        growing = [each for each in fresh if gain(each, parents[each.key])[0] > RULES.least_gain]
        losers += [each for each in fresh if gain(each, parents[each.key])[0] <= 0]
        entries = entries + fresh
    return entries, losers


def _hold_final(heat: "_Heats", roots: list[Entrant], quick: list[Entry], size: int) -> list[Entry]:
    """Thorough fits of the leaders, and of the families that declined a quick one."""
    is_small = heat.split.breadths[-1] <= SHARES.most_rows[False]
    leaders = [each for each in _leaders(quick) if heat.is_close(each, best_of(quick))]
    # On few simulations, a cheap family's quick fit ranks it as well as a thorough one.
    ranked = [each for each in leaders if is_small and not each.is_dear]
    others = [each.entrant for each in leaders if each.is_dear or not is_small]
    late = [root for root in roots if all(each.key != root.key for each in quick)]
    ranked += heat([*others, *late], size, True)
    # The nearest simulations are the easiest, so those that have declined are offered them.
    late = [root for root in late if all(each.key != root.key for each in ranked)]
    fewest = min(heat.split.breadths[0], heat.split.num_near + RULES.most_beyond)
    return ranked + heat(late * (size > fewest), fewest, True) or quick


def _appeal(heat: "_Heats", entries: list[Entry]) -> list[Entry]:
    """All entries, or only a close rival that is clearly better at pairing x with its own θ.

    A flexible fit can win the density by the shape of x alone, and yet give the worse posterior.
    """
    split, leader = heat.split, best_of(entries)
    rivals = [e for e in _leaders(entries) if e.key != leader.key and heat.is_close(e, leader)]
    is_suited = len(split.held_out) >= RULES.least_to_pair
    if not (rivals and is_suited and len(split.columns.fitted) <= RULES.most_outputs_to_pair):
        return entries
    own, *others = (e._replace(scores=split.score_pairing(e.fit)) for e in (leader, *rivals))
    gains = [gain(each, own) for each in others]
    (mean, error), best = max(zip(gains, rivals, strict=True), key=lambda pair: pair[0])
    return [best] if mean > 2 * error else entries


def refit(split: Split, winner: Entry, thorough: bool) -> Fit:
    """With the held-out rows too, unless that is dear, needless, or goes wrong."""
    if winner.is_dear or (not thorough and winner.size >= RULES.ample):
        return winner.fit
    training = split.training(torch.cat([split.held_out, split.ranked[: winner.size]]), thorough)
    previous = getattr(winner.fit, "warm_start", None) if RULES.uses_warm_starts else None
    (fit,) = fit_all([(winner.family, replace(training, previous=previous))])
    if fit is None or sum(gain(winner._replace(scores=split.score(fit)), winner)) < 0:
        return winner.fit
    return fit


def fit_all(jobs: Sequence[tuple[Family, Training]]) -> list[Fit | None]:
    """Side by side where that is safe. Each has its own seed, so the order does not matter."""

    def is_shared(family: Family, training: Training) -> bool:
        is_large = training.outputs.is_cpu and training.outputs.numel() >= RULES.least_for_threads
        return is_large and getattr(family, "is_thread_safe", False)

    def fit_alone(family: Family, training: Training) -> Fit | None:
        with seeded(derive_seed(training.seed, family.name), training.inputs.device):
            return family.fit(training)

    shared = iter(side_by_side([partial(job[0].fit, job[1]) for job in jobs if is_shared(*job)]))
    return [next(shared) if is_shared(*job) else fit_alone(*job) for job in jobs]


def best_of(entries: Sequence[Entry]) -> Entry:
    """From the cheapest to the dearest, each must beat the best so far by its standard error.

    Within one family, more simulations win a tie: they also show where the likelihood is low.
    """
    best, *others = sorted(entries, key=lambda each: (each.cost, each.size))
    for other in others:
        mean, error = gain(other, best)
        if mean > (-0.5 if other.key == best.key else 1) * error:
            best = other
    return best


def gain(first: Entry, second: Entry) -> tuple[float, float]:
    """The mean difference in score, and its error. No one simulation decides it."""
    differences = first.scores - second.scores
    centre = differences.median()
    reach = 5 + 5 * (differences - centre).abs().median()
    differences = differences.clamp(centre - reach, centre + reach)
    return float(differences.mean()), float(differences.std()) / len(differences) ** 0.5


def _rest_of(loser: Entry) -> float:
    return RULES.rest * (1 + math.log2(max(loser.cost, 1)))


def _leaders(entries: Sequence[Entry]) -> list[Entry]:
    lineages: dict[str, list[Entry]] = {}
    for each in entries:
        lineages.setdefault(each.key.split()[0], []).append(each)
    return [best_of(own) for own in lineages.values()]


class _Heats:
    """Fits and scores entrants. Those on the same simulations share a `Training`'s memo."""

    def __init__(self, split: Split, history: History, resting: Mapping[str, int]) -> None:
        self.split, self.resting = split, resting
        self._history, self.warm_starts = history, dict(history.warm_starts)
        self.entries: list[Entry] = []
        self._trainings: dict[tuple[int, bool], Training] = {}

    def __call__(self, entrants: Sequence[Entrant], size: int, thorough: bool) -> list[Entry]:
        return self.run([(each, size) for each in entrants], thorough)

    def run(self, wanted: Sequence[tuple[Entrant, int]], thorough: bool) -> list[Entry]:
        jobs = [(each.family, self._training(each.key, size, thorough)) for each, size in wanted]
        entries = []
        for (entrant, size), fit in zip(wanted, fit_all(jobs), strict=True):
            if fit is not None:
                cost, previous = (
                    self.cost(entrant, size),
                    self._history.warm_starts.get(entrant.key),
                )
                self.warm_starts[entrant.key] = getattr(fit, "warm_start", None) or {}
                entries.append(
                    Entry(*entrant, cost, size, thorough, previous, fit, self.split.score(fit))
                )
        self.entries += entries
        return entries

    def cost(self, entrant: Entrant, size: int) -> float:
        if not hasattr(entrant.family, "cost"):
            return 1.0
        return entrant.family.cost(self._training(entrant.key, size, False))

    def awake(self, entrants: Sequence[Entrant]) -> list[Entrant]:
        return [each for each in entrants if each.key not in self.resting]

    def leads_to_champion(self, entrant: Entrant) -> bool:
        return f"{self._history.champion}/".startswith(f"{entrant.key}/")

    def is_close(self, entry: Entry, leader: Entry) -> bool:
        least, each, most = RULES.margin
        margin = min(max(least, each * len(self.split.columns.fitted)), most)
        return sum(gain(entry, leader)) > -margin

    def variants(self, entry: Entry) -> list[Entrant]:
        offer = getattr(entry.family, "variants", lambda _: ())
        offered = offer(self._training(entry.key, entry.size, False))
        return [Entrant(f"{entry.key}/{at} {each.name}", each) for at, each in enumerate(offered)]

    def _training(self, key: str, size: int, thorough: bool) -> Training:
        if (size, thorough) not in self._trainings:
            split = self.split
            self._trainings[size, thorough] = split.training(split.ranked[:size], thorough)
        return replace(self._trainings[size, thorough], previous=self.warm_starts.get(key) or None)
