"""`Command`: a program in any language as a `Simulator`."""

import difflib
import os
import shlex
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._runtime._turns import TURNS
from .._runtime._warn import warn
from ..simulation._call import Block
from ..simulation._dispatch import Task, dispatch
from ..simulation._errors import describe_error
from ..simulation._forms import Form, Forms
from ..simulation._labels import names_of
from ..simulation._ledger import simulating
from ..simulation._output import Output, Piece
from ..simulation._parameters import Naming, are_given
from ..simulation._simulator import Simulator
from ..simulation._tables import Fields
from ..simulation._workers import Keep
from ._process import Processes
from ._program import PLACEHOLDER, Program, ProgramError, Template
from ._seeds import SeedWatch, program_seed
from ._table import Table

_PathLike = str | os.PathLike[str]
_HOPELESS = 20  # failed runs before the first success


class Command(Simulator):
    """A program in any language, as a `Simulator`. Each run has a fresh folder, and no shell.

    `{rate}` stands for the parameter or condition of that name, and `{seed}` for the run's own
    seed, which is below 2³¹. Any other text stays as it is, braces included. A run fails if it
    exits with a status other than 0, passes its timeout, or leaves no readable output. Its folder
    is then kept, and named in the message.

    Args:
        command: The program and its arguments. One that names an existing file is made absolute.
        output: The table that the program writes in its folder, or a function that takes the
            folder as a `Path` and returns the output. By default, standard output is read.
        templates: Input files with placeholders, which are filled in and put in the folder. A dict
            maps their names there to their paths.
        folder: Where the runs' folders are made; by default, among the system's temporary files.
        timeout: The most seconds for one run, after which it is ended with its children.
        on_error: "raise", or "fail" to count a run that fails as a failed simulation.
        num_workers: How many runs go on at once on this machine.
        executor: Any `concurrent.futures.Executor`, such as Dask's, in place of `num_workers`.
        names: The parameters' names. A prior that is a dict gives them too.
        varying_length: Whether outputs differ in length, which needs a summary.

    Example:
        >>> command = Command(["echo", "{rate}", "{count}"])
        >>> command({"rate": [0.25], "count": [3]}).tolist()
        [[0.25, 3.0]]
    """

    def __init__(
        self,
        command: Sequence[_PathLike | float],
        *,
        output: _PathLike | Callable[[Path], Any] | None = None,
        templates: _PathLike | Sequence[_PathLike] | Mapping[str, _PathLike] | None = None,
        folder: _PathLike | None = None,
        timeout: float | None = None,
        on_error: str = "raise",
        num_workers: int = 1,
        executor: Executor | None = None,
        names: Sequence[str] | None = None,
        varying_length: bool = False,
    ) -> None:
        inputs = _read_templates(templates)
        source = output if output is None or callable(output) else _inside(output, "output")
        own = {os.path.normpath(name) for name in (source, *inputs) if isinstance(name, str)}
        parent = None if folder is None else os.path.abspath(folder)
        program = Program(_read_words(command, own), tuple(inputs.values()), source, None, parent)
        super().__init__(
            program,
            batched=False,
            block_size=1,
            num_workers=num_workers,
            executor=executor,
            timeout=timeout,
            on_error=on_error,
            varying_length=varying_length,
        )
        self._call = self._call._replace(fn=replace(program, timeout=self._call.timeout))
        self._seeds = SeedWatch("seed" in self.placeholders)
        if names is not None:
            self._call = self._call._replace(naming=self._naming(names))

    @property
    def placeholders(self) -> frozenset[str]:
        """All that stands in braces in its arguments and templates."""
        texts = [*self._program.words, *(template.text for template in self._program.templates)]
        return frozenset(name for text in texts for name in PLACEHOLDER.findall(text))

    @property
    def _program(self) -> Program:
        assert isinstance(self.fn, Program)
        return self.fn

    def names_for(self, theta: Any) -> tuple[str, ...] | None:
        return self.names or tuple(names_of(theta) or ()) or None

    def named(self, names: Sequence[str] | None, spare: Sequence[str] = ()) -> Simulator:
        if names is None or not are_given(names) or (tuple(names) == self.names and not spare):
            return self
        twin, naming = self._twin(), self._naming(names)._replace(withheld=tuple(spare))
        vars(twin)["_call"] = self._call._replace(naming=naming)
        return twin

    def selecting(self, select: Callable[[Table], Any]) -> "Command":
        """A copy that takes its output from the program's table with `select`."""
        twin = self._twin()
        assert isinstance(twin, Command)
        vars(twin)["_call"] = self._call._replace(fn=replace(self._program, select=select))
        return twin

    def _naming(self, names: Sequence[str]) -> Naming:
        names = (names,) if isinstance(names, str) else tuple(names)
        if "seed" in names:
            raise ValueError("{seed} is the run's seed, so give that parameter another name.")
        return Naming(names, None)

    def _require_placeholders(self, names: Sequence[str]) -> None:
        """A parameter that never reaches the program would quietly keep its prior."""
        strays = {name.strip().lower(): name for name in self.placeholders - {*names, "seed"}}
        spare = self._call.naming.withheld if self._call.naming else ()
        names = [name for name in names if name in self.placeholders or name not in spare]
        unused = [name for name in names if name not in self.placeholders]
        for name in unused:
            for near in difflib.get_close_matches(name.lower(), strays, 1, cutoff=0.75):
                raise ValueError(
                    f"The command has {{{strays[near]}}}, which is no parameter, and lacks "
                    f"{{{name}}}. Spell them alike."
                )
        if unused and len(unused) == len(names):
            raise ValueError(
                f"The command has no placeholder for any of {unused}. Put {{{unused[0]}}} in an "
                "argument or a template. To name the parameters, give the prior as a dict."
            )
        if unused:
            warn(f"The command has no placeholder for {unused}, so the program never sees that.")

    def _finish(
        self, blocks: Sequence[Block], eager: bool, forms: Forms | None, keep: Keep
    ) -> Generator[tuple[int, Output], None, None]:
        """Failures wait for a first success, so that a broken program leaves none on record."""
        waiting: list[tuple[int, Output]] = []
        works = self.has_run
        with closing(self._run_all(blocks, forms, keep)) as finished:
            for index, result in finished:
                waiting.append((index, output := _as_output(result)))
                (piece,) = output.pieces
                self._seeds.see(blocks[index], piece.values)
                if np.isfinite(result.values).any():
                    works = True
                    if forms and not (forms.usual or self._call.passes_errors):
                        forms.usual = Form.of(piece)
                if works:
                    yield from waiting
                    waiting.clear()
                elif len(waiting) == _HOPELESS:
                    raise ProgramError(
                        f"The first {_HOPELESS} runs all failed, so the rest were not tried. Mend "
                        "the program, or narrow the prior to where it works. The last: "
                        + (output.errors or ("its output is NaN.",))[0]
                    )
        yield from waiting
        self._seeds.judge()

    def _run_all(
        self, blocks: Sequence[Block], forms: Forms | None, keep: Keep
    ) -> Generator[tuple[int, "_Result"], None, None]:
        names = self.names or [f"theta[{index}]" for index in range(blocks[0].theta.shape[1])]
        if len(names) != blocks[0].theta.shape[1]:
            raise ValueError(f"theta must have one column for each of {list(names)}.")
        self._require_placeholders(names)
        is_local = self.executor is None or isinstance(self.executor, ThreadPoolExecutor)
        processes = Processes()
        attempt = partial(
            _attempt,
            self._program,
            forms,
            self._call.passes_errors,
            processes if is_local else None,
        )
        works = [
            partial(attempt, dict(zip(names, theta[0].tolist(), strict=True)), program_seed(seed))
            for theta, seed in blocks
        ]

        def keep_sound(index: int, result: _Result) -> None:
            if keep and not result.errors:  # whatever stopped this process may have ended that run
                keep(index, _as_output(result))

        if self._is_in_process:
            for index, work in enumerate(works):
                with simulating(1), TURNS.lending():
                    result = work()
                yield index, result
            return
        pool = self.executor or ThreadPoolExecutor(self.num_workers)  # the threads only wait
        try:
            tasks = [Task(work, 1) for work in works]
            yield from dispatch(pool, tasks, keep and keep_sound, processes.stop)
        finally:
            if pool is not self.executor:
                pool.shutdown(wait=False)  # `dispatch` has waited, if waiting is safe

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._program.words)})"


class _Result(NamedTuple):
    values: np.ndarray  # which pickles far faster than a tensor
    fields: Fields | None = None
    errors: tuple[str, ...] = ()


def _as_output(result: _Result) -> Output:
    return Output([Piece(torch.from_numpy(result.values), result.fields)], result.errors)


def _attempt(
    program: Program,
    forms: Forms | None,
    passes_errors: bool,
    processes: Processes | None,
    values: dict[str, float],
    seed: int,
) -> _Result:
    """What a worker runs."""
    usual = None if forms is None else forms.usual
    try:
        piece = program({**values, "seed": seed}, usual, processes or Processes())
    except (ProgramError, TimeoutError) as error:
        if not passes_errors:
            error.add_note(f"  Parameters: {values}")
            raise
        return _Result(np.full(1, np.nan), None, (describe_error(error, list(values.values())),))
    return _Result(piece.values.cpu().double().numpy(), piece.fields)


def _read_words(command: Any, own: set[str]) -> tuple[str, ...]:
    """`own` are files in the run's folder, of which a stale copy may lie here."""
    is_list = isinstance(command, Sequence) and not isinstance(command, str | bytes) and command
    if not is_list or not all(isinstance(w, str | os.PathLike | int | float) for w in command):
        raise TypeError(
            'command must be a list of the program and its arguments, as in ["Rscript", '
            f'"model.R", "{{rate}}"], not {command!r}. There is no shell to split a string.'
        )
    words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    return tuple(
        os.path.join(os.getcwd(), word.removeprefix("./"))
        if os.path.isfile(word) and os.path.normpath(word) not in own
        else word
        for word in words
    )


def _read_templates(templates: Any) -> dict[str, Template]:
    if isinstance(templates, Mapping):
        pairs = [(_inside(name, "A key of templates"), Path(p)) for name, p in templates.items()]
    else:
        paths = [templates] if isinstance(templates, str | os.PathLike) else templates or ()
        pairs = [(Path(path).name, Path(path)) for path in paths]
    if len(dict(pairs)) < len(pairs):
        raise ValueError("Two templates have one name. Pass a dict from names to their paths.")
    for _, path in pairs:
        if not path.is_file():
            raise FileNotFoundError(f"templates names {str(path)[:200]!r}, which is no file.")
    return {name: Template.read(name, path) for name, path in pairs}


def _inside(name: Any, label: str) -> str:
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"{label} must be a file's name, not {type(name).__name__}.")
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise ValueError(
            f"{label} must lie in the run's own folder, since runs would overwrite one another at "
            f"{os.fspath(name)!r}. Give a relative path."
        )
    return os.fspath(name)
