"""Choose a family, and how far from the posterior its simulations may lie, by held-out score."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._columns import Columns, find_series, sort_columns
from ._coordinates import Region
from ._learnt import learn_summaries
from ._model import Model, log_prob_of
from .families._grid import Grid
from .families._mixtures import Mixture
from .families._network import Network
from .families._protocol import Family, Fit, Training
from .families._regression import Regression, RegressionFit
from .families._series import Series
from .families._tilt import Tilt

LONGEST_OUTPUT = 200  # beyond it, summaries are learnt
_MOST_ROWS = (1500, 30_000)  # when quick, and when thorough
_MOST_HELD_OUT = (200, 1000)
_MOST_EXAMPLES = 500
_AMPLE = 20_000  # simulations
_FEW_OUTPUTS = 3
_MOST_LAGGED = 8  # values of earlier rows that a step may depend on
_RIVAL_ROWS = 100
_MUCH = 0.5
_TILTED = 0.3  # the least eigenvalue of the inputs' correlations
_HOPELESS = 0.5  # nats for each simulation behind the best


def fewest_rows(num_inputs: int) -> int:
    return 30 + 5 * num_inputs


class Problem(NamedTuple):
    inputs: Tensor  # (n, q)
    outputs: Tensor  # (n, columns), with a value that is not finite in a failed row
    event: tuple[int, ...]
    seen: Tensor  # (event's size,): which values the columns are
    observed: Tensor | None  # (trials, columns)
    depth: Tensor  # (n,): positive near the posterior


class Candidate(NamedTuple):
    family: Family
    size: int  # of the nearest simulations
    fit: Fit
    scores: Tensor  # of the held-out simulations


class Contest:
    """Rows are ranked by θ alone, since choosing them by x would bias a fit of x."""

    def __init__(self, problem: Problem, thorough: bool) -> None:
        self.problem, self._thorough = problem, thorough
        inputs, outputs, event, seen, observed, depth = problem
        self.is_valid = outputs.isfinite().all(1)
        fewest = fewest_rows(inputs.shape[1])
        # Near rows count as equals, in random order.
        order = (depth.clamp(max=0) + 1e-9 * torch.rand_like(depth)).argsort(descending=True)
        self._all_rows, order = order, order[self.is_valid[order]]
        num_near = min(len(order), max(2 * fewest, int((depth[order] >= 0).sum())))
        order[:num_near] = order[torch.rand_like(depth[:num_near]).argsort()]
        most = _MOST_HELD_OUT[thorough]
        if thorough and outputs.shape[1] <= _FEW_OUTPUTS:  # small gains count once for each trial
            most = min(max(most, num_near // 5), 5 * most)
        num_held_out = min(num_near // 4, most)
        self.held_out, self._ranked = order[:num_held_out], order[num_held_out:]
        self.near = order[:num_near]  # the held-out rows come first
        self._sizes = _breadths(num_near - num_held_out, len(self._ranked), _MOST_ROWS[thorough])
        self.is_fittable = len(order) >= fewest
        self.learnt, self.encoded = None, outputs
        if self.is_fittable and outputs.shape[1] > LONGEST_OUTPUT:
            local = self._ranked[: max(self._sizes[0], 100)][:4000]
            is_table = len(event) == 2 and event[1] <= 6 and bool(seen.all())
            self.learnt, own = learn_summaries(
                inputs[order],
                outputs[order],
                torch.arange(len(local), device=local.device) + num_held_out,
                event[1] if is_table else 1,
            )
            self.encoded = own.new_full((len(inputs), own.shape[1]), math.nan).index_copy(
                0, order, own
            )
        self.encoded = self.encoded.double()
        self._trainings: dict[tuple[int, bool], Training] = {}
        self.candidates: list[Candidate] = []
        self.columns, self._layout = Columns(order[:0], order[:0]), None
        if self.is_fittable:
            self.columns = sort_columns(inputs[order], self.encoded[order])
            self._grid = Grid.of(self.encoded[order[: _MOST_ROWS[1]]])
            if self.learnt is None:
                self._layout = find_series(event, seen, self.columns, observed)

    def hold(
        self, families: Sequence[Family] | None, skipped: frozenset[str] = frozenset()
    ) -> None:
        """Try the given families, or search the built-in ones, less the `skipped` kinds."""
        if not len(self.columns.fitted):
            return
        if families is not None:
            for family in families:
                self._widen(family, is_patient=True)
            if not self.candidates:
                raise ValueError("No family in families suits these simulations. Leave it out.")
            return
        plain = self._enter(Regression(), self._sizes[0])
        assert plain is not None
        tries_series = self._layout is not None and "series" not in skipped
        if not (tries_series and self._is_plainly_a_series(plain)):
            self._widen(Regression())
            near = self.problem.inputs[self._ranked[: self._sizes[0]]]
            correlations = torch.atleast_2d(near.T.corrcoef()).nan_to_num(1.0)
            if torch.linalg.eigvalsh(correlations).abs()[0] < _TILTED:
                self._challenge(Regression(whiten=True))
        base = self.best.family
        assert isinstance(base, Regression)
        if tries_series:
            self._try_series()
        size = self.best.size
        for local, counts in ((False, (2, 4, 8, 16)), (True, (3, 6, 12, 24))):
            if not isinstance(self.best.family, Series):
                self._climb([Mixture(count, local, base) for count in counts], size)
        winner = self.best.family
        if isinstance(winner, Mixture):
            self._challenge(winner, is_entered=True)
        if isinstance(winner, Series):
            return
        if self._gain(self.best, self.candidates[0])[0] < _MUCH or len(self._ranked) > 2000:
            self._enter(Network(base), self.best.size)
        if self._thorough:
            self._try_tilt(Tilt(base))

    @property
    def has_series(self) -> bool:
        return self._layout is not None

    @property
    def best(self) -> Candidate:
        return self._best_of(self.candidates)

    @property
    def regression(self) -> RegressionFit:
        """The best plain Gaussian, whether or not it won."""
        fit = self._best_of([c for c in self.candidates if isinstance(c.family, Regression)]).fit
        assert isinstance(fit, RegressionFit)
        return fit

    @property
    def equals(self) -> list[Fit]:
        """Of each other kind of family, the best fit, if it beat the winner but not clearly."""
        best, kinds = self.best, defaultdict(list)
        for each in self.candidates:
            kinds[_kind(each.family)].append(each)
        leaders = [self._best_of(own) for kind, own in kinds.items() if kind != _kind(best.family)]
        return [each.fit for each in leaders if self._gain(each, best)[0] > 0]

    def hopeless_kinds(self) -> frozenset[str]:
        series = [each for each in self.candidates if isinstance(each.family, Series)]
        is_lost = series and self._gain(self._best_of(series), self.best)[0] < -_HOPELESS
        return frozenset(["series"] if is_lost else [])

    def model(self, refit: bool) -> Model:
        """The winner; with `refit`, fitted again with the held-out simulations."""
        family: Family = Regression()
        inputs, fit = self.problem.inputs, None
        rows = torch.cat([self.held_out, self._ranked])
        if self.candidates:
            family, size, fit, _ = self.best
            rows = rows[: len(self.held_out) + size]
            if refit and not is_slow(family):
                fit = self.fit_rows(family, rows) or fit
        inert = None
        if self._thorough and len(self.columns.inert):
            own = self.encoded[rows[:2000]][:, self.columns.inert]
            inert = Regression().fit(
                Training(own[:, :0], own, self._grid.select(self.columns.inert), False)
            )
        # Failures say where the simulator works, so they count as far out as any fitted row.
        reach = self.problem.depth[rows].min().clamp(max=0) if self.is_fittable else -math.inf
        tried = self._all_rows[self.problem.depth[self._all_rows] >= reach][
            : _MOST_ROWS[self._thorough] * 2
        ]
        success = None
        if not self.is_valid[tried].all():
            outcomes = self.is_valid[tried, None].double()
            grid = Grid(*inputs.new_tensor([[1.0], [0.0], [1.0]]))
            success = Regression().fit(Training(inputs[tried], outcomes, grid, self._thorough))
        region = Region.of(inputs[rows if self.is_fittable else tried], 0.003)
        examples = self.encoded[rows[:_MOST_EXAMPLES]]
        return Model(family, fit, self.columns, inert, self.learnt, success, region, rows, examples)

    def refit(self, rows: Tensor) -> Fit:
        """The winner on other rows; or, if they are too few for it, the next best that accepts."""
        rivals = list(self.candidates)
        while True:
            family = self._best_of(rivals).family
            if (fit := self.fit_rows(family, rows)) is not None:
                return fit
            if not (rivals := [each for each in rivals if each.family != family]):
                return self.best.fit

    def fit_rows(self, family: Family, rows: Tensor) -> Fit | None:
        return family.fit(self._training(rows, isinstance(family, Series)))

    def _training(self, rows: Tensor, is_series: bool) -> Training:
        rows = rows[torch.rand_like(self.problem.depth[rows]).argsort()]
        inputs, outputs = self.problem.inputs[rows], self.encoded[rows]
        if is_series:
            return Training(inputs, outputs, self._grid, self._thorough, {"layout": self._layout})
        fitted = self.columns.fitted
        return Training(inputs, outputs[:, fitted], self._grid.select(fitted), self._thorough)

    def _enter(self, family: Family, size: int) -> Candidate | None:
        """None if the family declines."""
        for each in self.candidates:
            if (each.family, each.size) == (family, size):
                return each
        key = size, isinstance(family, Series)
        if key[1] and self._layout is None:
            return None
        if key not in self._trainings:
            self._trainings[key] = self._training(self._ranked[:size], key[1])
        if (fit := family.fit(self._trainings[key])) is None:
            return None
        held_out = self.problem.inputs[self.held_out], self.encoded[self.held_out]
        scores = log_prob_of(fit, self.columns, *held_out).nan_to_num(-1e30, -1e30, -1e30)
        self.candidates.append(Candidate(family, size, fit, scores))
        return self.candidates[-1]

    def _widen(self, family: Family, is_patient: bool = False) -> None:
        """Take in ever farther simulations, until that clearly harms the fit."""
        last = None
        for size in self._sizes:
            entry = self._enter(family, size)
            if entry and last and sum(self._gain(entry, last)) < 0 and not is_patient:
                return
            last = entry

    def _challenge(self, family: Family, is_entered: bool = False) -> None:
        """Meet the leader on its own simulations, and if that is won, try the others."""
        size = self.best.size
        if not is_entered:
            self._enter(family, size)
        if self.best.family == family:
            for other in self._sizes:
                if other != size:
                    self._enter(family, other)

    def _is_plainly_a_series(self, plain: Candidate) -> bool:
        """If so, wider fits of whole paths, which are slow, cannot catch up."""
        entry = self._enter(Series(Regression()), plain.size)
        assert entry is not None
        self.candidates.pop()  # it returns in its turn, since the order settles ties
        return self._gain(entry, plain)[0] > 1 + len(self.columns.fitted) / 10

    def _try_series(self) -> None:
        before = self.best
        entries = [
            self._enter(Series(Regression(), 1, changes), before.size) for changes in (False, True)
        ]
        leader = self._best_of([entry for entry in entries if entry])
        # Whole paths gain by many simulations, and a regression of the steps does not.
        is_ample = self._thorough and len(self._ranked) > _AMPLE
        margin = _HOPELESS * len(self.columns.fitted) / 10
        if self._gain(leader, before)[0] < -margin and not is_ample:
            return
        assert self._layout is not None and isinstance(leader.family, Series)
        length, width = self._layout.table.shape
        for order in (2, 4, 8) if self._thorough else (2,):
            if order > 2 and (order > length / 4 or order * width > _MOST_LAGGED):
                break
            entry = self._enter(replace(self._series.family, order=order), before.size)
            if entry is not self._series:
                break
        if self.best is self._series:
            self._challenge(self.best.family, is_entered=True)
        if self._thorough:
            self._enter(replace(self._series.family, close=True), self._sizes[-1])
            # Even where whole paths lead: for small counts, only a network fits a step well.
            family = self._series.family
            self._enter(replace(family, family=Network(family.family)), self._series.size)

    @property
    def _series(self) -> Any:
        return self._best_of([each for each in self.candidates if isinstance(each.family, Series)])

    def _try_tilt(self, family: Tilt) -> None:
        """Its density in x is rough, so it is judged by the posteriors that it gives.

        It wins a tie: held-out θ far from the centre, where few simulations carry it, cost it more
        than the data's own will.
        """
        leader = self.best
        if (entry := self._enter(family, self._sizes[0])) is None:
            return
        self.candidates.pop()
        if self._gain(entry, leader)[0] > -_HOPELESS:
            own, rival = (each._replace(scores=self._pair(each.fit)) for each in (entry, leader))
            if sum(self._gain(own, rival)) > 0:
                self.candidates.append(entry._replace(scores=leader.scores + _MUCH))

    def _pair(self, fit: Fit) -> Tensor:
        """The log chance that each held-out x is matched with its own θ, among some others."""
        scores = []
        for rows in self.held_out.tensor_split(max(1, len(self.held_out) // _RIVAL_ROWS)):
            inputs, outputs = self.problem.inputs[rows], self.encoded[rows, None]
            table = [log_prob_of(fit, self.columns, inputs, part) for part in outputs.split(25)]
            scores.append(torch.cat(table).nan_to_num(-1e30, -1e30, -1e30).log_softmax(1).diag())
        return torch.cat(scores)

    def _climb(self, families: Sequence[Family], size: int) -> None:
        """Ever richer families, for as long as they gain and keep up with the leader."""
        last = None
        for family in families:
            entry = self._enter(family, size)
            if entry is None or (last and self._gain(entry, last)[0] < 0.01):
                return
            if self._gain(entry, self.best)[0] < -_MUCH:
                return
            last = entry

    def _best_of(self, candidates: Sequence[Candidate]) -> Candidate:
        """A later family must win clearly. Within one, more simulations win a tie."""
        best = candidates[0]
        for other in candidates[1:]:
            gain, error = self._gain(other, best)
            is_broader = other.family == best.family and other.size > best.size
            if gain > (-0.5 if is_broader else 1) * error:
                best = other
        return best

    @staticmethod
    def _gain(first: Candidate, second: Candidate) -> tuple[float, float]:
        """The mean difference in score, and its error. No one simulation decides it."""
        differences = first.scores - second.scores
        centre = differences.median()
        reach = 5 + 5 * (differences - centre).abs().median()
        differences = differences.clamp(centre - reach, centre + reach)
        return float(differences.mean()), float(differences.std()) / len(differences) ** 0.5


def _breadths(fewest: int, available: int, most: int) -> list[int]:
    fewest, most = min(fewest, most), min(available, most)
    count = min(2, int(math.log(max(most / max(fewest, 1), 1), 1.25)))
    return [round(fewest * (most / fewest) ** (at / count)) for at in range(count)] + [most]


def _kind(family: Family) -> tuple[type, bool]:
    return type(family), is_slow(family)


def is_slow(family: Family) -> bool:
    return isinstance(family.family if isinstance(family, Series) else family, Network)
