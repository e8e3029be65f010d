"""Call users' simulators: NumPy or torch, batched or not, here or on workers."""

import copy
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from typing import Any

from torch import Tensor, nn

from .._runtime._checks import as_tensor, choice, count, positive_number
from .._runtime._random import derive_seed, resolve_seed
from .._runtime._warn import warn
from ._call import Block, Call
from ._errors import log_errors, log_shared_noise
from ._forms import LEAD, Forms
from ._labels import names_of
from ._ledger import affordable, require
from ._output import (
    Output,
    different_shapes,
    in_order,
    is_bare_failure,
    join,
    lengths_vary,
    summarise_pieces,
)
from ._parameters import Naming, are_given, arrange_theta, require_one_argument
from ._probes import shares_noise
from ._repetition import warn_if_repeated
from ._tables import Fields
from ._workers import Keep, run_on_workers

# A block is the unit of parallel work, but each costs a reseeding, and a batched `fn` a call.
_MAX_BATCHED_BLOCKS = 8
_MIN_BATCHED_ROWS = 8
_MAX_UNBATCHED_BLOCKS = 64
_WHOLE_BATCH = 2**62
_LEARNT = ("fields", "has_run", "raw_ndim", "_event")


class Simulator:
    """Wrap a function so that it maps a tensor `(n, parameters)` to `(n, *event)`.

    A batch is cut into blocks, and each block has its own seed for the global generators of
    torch, NumPy and `random`. The blocks do not depend on the workers, so neither do the draws.

    Args:
        fn: The simulator. With `numpy=True`, one that has an `rng` argument also gets a seeded
            `numpy.random.Generator` there.
        numpy: Whether `fn` takes NumPy arrays instead of tensors.
        batched: Whether `fn` takes `(n, parameters)` instead of one θ `(parameters,)`.
        num_workers: Local processes. They stay alive between calls, and accept lambdas.
        executor: Any `concurrent.futures.Executor`, in place of local processes. It is yours to
            shut down, and a pickled `Simulator` leaves it behind.
        block_size: The most rows in one block. By default a batch is cut into at most 8 blocks,
            or 64 if `fn` is not batched. Raise it for a vectorised `fn` on one core; lower it
            for more workers than that.
        names: The parameters' names, for an `fn` that takes them as keywords or in a dict. A
            prior that is a dict gives them too.
        timeout: The most seconds for one call of `fn`, after which it gets a `TimeoutError`.
        on_error: "raise", or "fail" to count as a failed simulation an exception, a timeout, or
            an output that is not numbers of the usual shape. A batched `fn` then gets one row at a
            time, so that no row fails for another's fault.
        varying_length: Whether simulations differ in length, which needs a summary. It is set
            without asking if the first few do.

    Attributes:
        fields: The names and shapes in the output, once a named one has been seen.
        has_run: Whether a simulation has succeeded, and so shown the output's form.

    Example:
        >>> import torch
        >>> def walk(theta, rng):
        ...     return rng.normal(theta[0], 1.0, size=5).cumsum()
        >>> Simulator(walk, numpy=True, batched=False)(torch.zeros(3, 1), seed=0).shape
        torch.Size([3, 5])
    """

    # Earlier releases pickled none of these.
    fields: Fields | None = None
    has_run = varying_length = False
    raw_ndim = 1  # of one simulation, before any summary
    own_summary: Callable[[Any], Any] | None = None  # applied here, as the length varies
    _log: list[tuple[Tensor, list[Output]]] | None = None
    _forms: Forms | None = None

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        numpy: bool = False,
        batched: bool = True,
        num_workers: int = 1,
        executor: Executor | None = None,
        block_size: int | None = None,
        names: Sequence[str] | None = None,
        timeout: float | None = None,
        on_error: str = "raise",
        varying_length: bool = False,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"The simulator must be a function of theta, not {type(fn).__name__}.")
        self.num_workers = count(num_workers, "num_workers")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor. For Dask, pass "
                "client.get_executor()."
            )
        if executor is not None and self.num_workers > 1:
            raise ValueError("Pass num_workers or executor, not both: an executor has its workers.")
        self.executor = executor
        self._block_size = None if block_size is None else count(block_size, "block_size")
        passes_errors = choice(on_error, "on_error", ("raise", "fail")) == "fail"
        self._call = Call.describe(fn, numpy=bool(numpy), batched=bool(batched))._replace(
            naming=None
            if names is None
            else Naming.of(fn, [names] if isinstance(names, str) else names),
            timeout=None if timeout is None else positive_number(timeout, "timeout"),
            passes_errors=passes_errors,
            in_single_rows=passes_errors,
        )
        self.varying_length = bool(varying_length)
        self._event: tuple[int, ...] = ()
        self._forms = Forms()

    @property
    def fn(self) -> Callable[..., Any]:
        """The wrapped function."""
        return self._call.fn

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        """The shape of one simulation; None until one with several values has succeeded."""
        return tuple(self._event) or None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The parameters' names, if it has been given any."""
        return None if self._call.naming is None else self._call.naming.names

    def __call__(self, theta: Any, *, seed: int | None = None) -> Tensor:
        """Simulate once for each row of θ `(n, parameters)`, on θ's device."""
        if not isinstance(theta, Tensor):
            if (names := self.names_for(theta)) != self.names:
                return self.named(names)(theta, seed=seed)
            theta = arrange_theta(theta, self.names)
        theta = as_tensor(theta, "theta")
        if theta.ndim != 2 or theta.shape[0] == 0:
            raise ValueError(f"theta must have shape (n, parameters), not {tuple(theta.shape)}.")
        if self._block_size == _WHOLE_BATCH and self._is_plain:
            (whole,) = self._call.run([Block(theta, derive_seed(resolve_seed(seed), 0))])
            output = self._assemble(whole)
        else:
            outputs = [self._assemble(output) for output in self._run(theta, seed)]
            if len(outputs) > 1:
                warn_if_repeated(outputs[0], outputs[1])
            output = join(outputs)
        return self._conform(output if output.device == theta.device else output.to(theta.device))

    def stream(
        self,
        parts: Mapping[int, Tensor],
        seed: int | Mapping[int, int],
        keep: Callable[[int, Tensor], Any] | None = None,
    ) -> Generator[tuple[int, Tensor], None, None]:
        """Simulate numbered blocks of θ, and give each number with its output as it finishes.

        Args:
            parts: Each block `(rows, parameters)`, by its number.
            seed: One from which all blocks' seeds are derived, or each block's own by its number.
            keep: If the stream is closed early or fails, this gets the number and output of each
                block that workers finish meanwhile. Closing then waits for those under way.
        """
        blocks, numbers = self._blocks(parts, seed), list(parts)

        def read(index: int, output: Output) -> tuple[int, Tensor]:
            values = self._assemble(output).to(parts[numbers[index]].device)
            if self._event and values.shape[1:] != self._event and not is_bare_failure(values):
                raise different_shapes(self._event, values.shape[1:])
            return numbers[index], self._conform(values)

        def keep_sound(index: int, output: Output) -> None:
            with suppress(ValueError):  # an odd output must not hide why the stream ended
                keep(*read(index, output))  # type: ignore[misc]

        with closing(self._sift(blocks, True, False, keep and keep_sound)) as finished:
            yield from (read(index, output) for index, output in finished)

    def names_for(self, theta: Any) -> tuple[str, ...] | None:
        """Its own names, or else those of a named θ if the function takes them as keywords."""
        if self.names is None and (given := names_of(theta)) and Naming.of(self.fn, given).keywords:
            return tuple(given)
        return self.names

    def named(self, names: Sequence[str] | None, spare: Sequence[str] = ()) -> "Simulator":
        """This simulator for parameters with these names; a copy, if that changes anything.

        It need not take those that are `spare`.
        """
        if names is None or not are_given(names):
            if self.names is None:
                require_one_argument(self.fn, "the parameters have no names")
            return self
        if tuple(names) == self.names and not spare:
            return self
        twin = self._twin()
        vars(twin)["_call"] = self._call._replace(naming=Naming.of(self.fn, names, spare))
        return twin

    def summarised(self, summary: Callable[[Any], Any]) -> "Simulator":
        """A copy that returns the summaries of its output, whose length may then vary."""
        if summary is self.own_summary:
            return self
        twin = self._twin()
        vars(twin).update(own_summary=summary, _event=())
        return twin

    def keeping(self, is_keeping: bool = True) -> "Simulator":
        """A copy that, with any copies of it, remembers its calls for `take_kept`."""
        twin = self._twin()
        vars(twin)["_log"] = [] if is_keeping else None
        return twin

    def take_kept(self) -> list[tuple[Tensor, Tensor]]:
        """θ and x of the calls since this was last asked. `stream` keeps none."""
        log = [] if self._log is None else self._log
        pairs = [
            (
                theta,
                join([self._assemble(Output(each.pieces)) for each in outputs]).to(theta.device),
            )
            for theta, outputs in log
        ]
        log.clear()
        return pairs

    @property
    def form(self) -> dict[str, Any]:
        """What its first calls have shown, as JSON values."""
        return {
            "fields": self.fields,
            "has_run": self.has_run,
            "raw_ndim": self.raw_ndim,
            "varying_length": self.varying_length,
            "in_single_rows": self._call.in_single_rows,
            "event": list(self._event),
            "usual": self._forms and self._forms.usual,
        }

    def with_form(self, form: Mapping[str, Any]) -> "Simulator":
        """A copy that need not be tried again."""
        twin = self._twin()
        vars(twin).update(
            fields=Fields.from_json(form["fields"]),
            has_run=form["has_run"],
            raw_ndim=form["raw_ndim"],
            varying_length=form["varying_length"],
            _call=self._call._replace(in_single_rows=form["in_single_rows"]),
            _event=tuple(form.get("event", ())),
            _forms=Forms(form.get("usual")),
        )
        return twin

    def look(self, theta: Tensor, may_vary: bool = False) -> None:
        """Simulate only to learn the output's names, and whether its length varies.

        With `may_vary`, a summary is at hand, so an odd length is no failure.
        """
        if self._call.passes_errors and not may_vary and len(theta) < LEAD <= affordable():
            theta = theta.repeat(LEAD, 1)[:LEAD]  # one output alone may be a faulty one
        outputs = self._run(theta, 0, may_vary)
        for output in outputs:
            self._learn(output)
        pieces = [piece for output in outputs for piece in output.pieces]
        self.varying_length = self.varying_length or lengths_vary(pieces)
        if self.has_run and not self.varying_length:
            self._event = max((piece.values.shape[1:] for piece in pieces), key=len)

    def check_noise(self, sample: Callable[[int], Tensor], seconds: float = math.inf) -> None:
        """Go over to one row in each call, if the rows of a batch prove to share their noise."""
        if not self._call.batched or self._call.in_single_rows or seconds <= 0:
            return
        whole = self._twin()
        vars(whole)["_block_size"] = _WHOLE_BATCH
        is_shared = shares_noise(whole, sample(3), seconds)
        if whole.has_run:
            vars(self).update({key: vars(whole)[key] for key in _LEARNT if key in vars(whole)})
        if is_shared:
            log_shared_noise()
            self._call = self._call._replace(in_single_rows=True)
            warn(
                "The simulator shares noise between the rows of a batch, as theta + randn(2) does, "
                "so it is now called with one row at a time, which is slower. Draw the noise for "
                "every row, or say that it takes one theta: Simulator(fn, batched=False)."
            )

    def describe_code(self) -> Any:
        """What decides its output, for a fingerprint."""
        return self.fn

    def _twin(self) -> "Simulator":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _forms=copy.deepcopy(self._forms))
        return twin

    def _run(self, theta: Tensor, seed: int | None, may_vary: bool = False) -> list[Output]:
        num_blocks = self.num_blocks(theta.shape[0])
        parts = theta.tensor_split(num_blocks) if num_blocks > 1 else (theta,)
        blocks = self._blocks(dict(enumerate(parts)), resolve_seed(seed))
        done = dict(self._sift(blocks, eager=False, may_vary=may_vary))
        outputs = [done[index] for index in range(len(blocks))]
        if self._log is not None:
            self._log.append((theta.clone(), outputs))
        return outputs

    def _sift(
        self, blocks: Sequence[Block], eager: bool, may_vary: bool, keep: Keep = None
    ) -> Generator[tuple[int, Output], None, None]:
        forms = None if may_vary or self.own_summary is not None else self._forms
        with closing(self._finish(blocks, eager, forms, keep)) as finished:
            if forms is not None and self._call.passes_errors:
                yield from forms.sift(finished, [block.theta for block in blocks])
            else:
                yield from finished

    def _finish(
        self, blocks: Sequence[Block], eager: bool, forms: Forms | None, keep: Keep
    ) -> Generator[tuple[int, Output], None, None]:
        """Each block's index and output; with `eager`, as soon as it is done."""
        if not self._is_in_process:
            yield from run_on_workers(
                self._call, blocks, self.executor, self.num_workers, eager, keep
            )
        elif eager:
            yield from ((index, self._call.run([block])[0]) for index, block in enumerate(blocks))
        else:
            yield from enumerate(self._call.run(blocks))

    def _learn(self, output: Output) -> None:
        if output.errors:
            log_errors(output.errors)
        for values, fields in () if self.has_run else output.pieces:
            if not is_bare_failure(values):
                self.fields, self.raw_ndim, self.has_run = fields, values.ndim - 1, True
                break

    def _assemble(self, output: Output) -> Tensor:
        self._learn(output)
        pieces, fields = output.pieces, self.fields
        if fields is not None and not (fields.is_dict and self.own_summary is not None):
            pieces = [piece._replace(values=in_order(piece, fields)) for piece in pieces]
        if self.own_summary is not None:
            return summarise_pieces(pieces, self.own_summary)
        return join([piece.values for piece in pieces])

    def _conform(self, output: Tensor) -> Tensor:
        if self._event and is_bare_failure(output):
            return output.new_full((len(output), *self._event), math.nan)
        self._event = output.shape[1:]
        return output

    @property
    def _is_plain(self) -> bool:
        """Whether a batch is just one call here, with nothing to sift, move or remember."""
        call = self._call
        is_direct = not (call.numpy or call.in_single_rows) and call.batched
        return is_direct and self._log is None and self._is_in_process

    @property
    def _is_in_process(self) -> bool:
        return self.executor is None and self.num_workers == 1

    def _blocks(self, parts: Mapping[int, Tensor], seed: int | Mapping[int, int]) -> list[Block]:
        stays = self._is_in_process and not self._call.numpy
        seeds = seed if isinstance(seed, Mapping) else {n: derive_seed(seed, n) for n in parts}
        blocks = [Block(p if stays else p.cpu(), int(seeds[n])) for n, p in parts.items()]
        require(self._call.num_rows(blocks))
        return blocks

    def num_blocks(self, num_rows: int) -> int:
        """How many blocks a batch is cut into."""
        if self._block_size is not None:
            return math.ceil(num_rows / self._block_size)
        if self._call.batched:
            return min(_MAX_BATCHED_BLOCKS, max(1, num_rows // _MIN_BATCHED_ROWS))
        return min(_MAX_UNBATCHED_BLOCKS, num_rows)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Simulator":
        # sbi deep-copies estimators. The copy keeps the executor, and shares a plain `fn`, whose
        # own generator would otherwise replay its noise. A module is copied: `.to` may move it.
        if not isinstance(self.fn, nn.Module):
            return self
        twin = copy.copy(self)
        call = self._call._replace(fn=copy.deepcopy(self.fn, memo))
        vars(twin).update(executor=self.executor, _call=call)
        return twin

    def __repr__(self) -> str:
        return f"Simulator({getattr(self.fn, '__name__', self.fn)})"


def as_simulator(simulator: Callable[..., Any]) -> Simulator:
    """A plain function follows sbi's convention, and gets each batch in one call."""
    if isinstance(simulator, Simulator):
        return simulator
    return Simulator(simulator, block_size=_WHOLE_BATCH)
