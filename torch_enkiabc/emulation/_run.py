"""The result of `infer`: draws, with the simulations and the fit behind them."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._storage import prefixed, under
from ..sampling._run import PosteriorRun
from ..simulation._observation import split_trials
from ..simulation._tables import Fields
from ._conditions import as_row_simulator
from ._coordinates import Coordinates
from ._emulator import Emulator
from ._fits import Recipe
from ._inference import for_data
from ._race import History
from .noise._declared import Noise

_PASSED = " The run passed its checks."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EmulatedRun(PosteriorRun):
    """A `PosteriorRun` that also holds its simulations and its fit. `print` it for an account.

    Attributes:
        simulations: θ `(n, parameters)` and x `(n, *event)` of every simulation, old and new, for
            `infer(..., simulations=)`. With conditions, these follow θ as further columns.
        checks: What the run measured of itself, by name; docs/checks.md explains each.
        ranks: `(n, parameters)`, of held-out simulations; see `check_calibration`.

    Example:
        >>> import torch
        >>> from torch_enkiabc import infer
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> prior, options = torch.distributions.Normal(0.0, 1.0), {"seed": 0, "progress": False}
        >>> run = infer(simulator, prior, [2.0], max_simulations=500, **options)
        >>> run.estimator.family.name
        'a Gaussian regression'
        >>> other = infer(None, prior, [0.0], simulations=run.simulations, **options)
        >>> other.num_simulations, round(float(other.samples.mean()))
        (0, 0)
    """

    kind: ClassVar[str | None] = "emulated"

    simulations: tuple[Tensor, Tensor]
    checks: dict[str, float]
    ranks: Tensor
    _account: tuple[str, ...]
    _refit: "Refit"
    _emulator: list[Emulator] = field(default_factory=list)  # empty once saved, until it is needed

    @property
    def estimator(self) -> Emulator:
        """The fitted `Emulator`. A run that was loaded fits it again, at first use."""
        if not self._emulator:
            self._emulator.append(self._refit.emulator(self))
        return self._emulator[0]

    @property
    def fitted_names(self) -> tuple[str, ...]:
        """Of the parameters that the fit takes, and so of the columns of `ranks`."""
        return self.names

    def _describe_method(self) -> list[str]:
        *account, last = self._account
        last = last.removesuffix(_PASSED)  # format 2 stored it
        account.append(last if self.problems else last + _PASSED)
        return [textwrap.fill(sentence, 100) for sentence in account]

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        values, tensors = super().pack()
        refit, recipe = self._refit, self._refit.recipe
        history, warm_starts = recipe.history.pack()
        values |= {
            "history": history,
            "has_families": refit.has_families,
            "has_noise": refit.has_noise,
            "counts_failures": refit.counts_failures,
            "kind": self.kind,
            "checks": self.checks,
            "account": self._account,
            "seed": recipe.seed,
            "fitted_rows": [refit.rows.start, refit.rows.stop],
            "has_summary": refit.has_summary,
            "fields": refit.fields,
            "input_names": refit.input_names,
        }
        own = prefixed("history/", warm_starts) | {
            "theta": self.simulations[0],
            "x": self.simulations[1],
            "ranks": self.ranks,
            "widths": recipe.coordinates.width,
            "circles": recipe.coordinates.circles,
            "guides": recipe.guides,
            "conditions": refit.conditions,
            "discounted": refit.discounted,
            "noise": None if refit.noise is None else refit.noise.sd,
        }
        return values, tensors | prefixed("run/", {k: v for k, v in own.items() if v is not None})

    @classmethod
    def unpack_fields(
        cls, values: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> dict[str, Any]:
        own = under("run/", tensors)
        history = History.unpack(values.get("history"), under("history/", own))
        refit = Refit(
            Recipe(
                Coordinates(own["widths"], own.get("circles")),
                own.get("guides"),
                values["seed"],
                history,
            ),
            slice(*values["fitted_rows"]),
            own.get("conditions"),
            own.get("discounted"),
            values["has_summary"],
            values.get("has_families", False),
            Fields.from_json(values["fields"]),
            names := tuple(values["input_names"]),
            values.get("counts_failures", False),
            values.get("has_noise", False),
            Noise(own["noise"], names, event=own["x"].shape[1:]) if "noise" in own else None,
        )
        return super().unpack_fields(values, tensors) | {
            "simulations": (own["theta"], own["x"]),
            "checks": values["checks"],
            "ranks": own["ranks"],
            "_account": tuple(values["account"]),
            "_refit": refit,
        }


def with_noise(run: EmulatedRun, simulator: Any) -> Any:
    """The simulator, with any noise that the run declared added to its output."""
    refit = run._refit  # noqa: SLF001
    if (noise := refit.require_noise()) is None:
        return simulator
    conditions, fields = refit.conditions, refit.fields
    size = len(noise.names) - (0 if conditions is None else conditions.shape[1])
    own = as_row_simulator(simulator, size, noise.names, noise.named).named(noise.names)

    def observe(*arguments: Tensor) -> Any:
        outputs = own(rows := arguments[0])
        flat = outputs.reshape(len(rows), -1)
        drawn = noise.sample(flat.nan_to_num(1.0, 1.0, 1.0), rows).where(flat.isfinite(), flat)
        return (
            fields.unpack(drawn.view_as(outputs))
            if fields and fields.names
            else drawn.view_as(outputs)
        )

    return observe


@dataclass(frozen=True)
class Refit:
    """What a file keeps in place of the fit, whose insides may change between releases."""

    recipe: Recipe
    rows: slice  # of the simulations
    conditions: Tensor | None
    discounted: Tensor | None
    has_summary: bool
    has_families: bool
    fields: Fields | None
    input_names: tuple[str, ...]  # the parameters', and then the conditions'
    counts_failures: bool = False
    has_noise: bool = False
    noise: Noise | None = None  # None once saved, if it was a function

    def require_noise(self) -> Noise | None:
        if self.has_noise and self.noise is None:
            raise ValueError(
                "This run's noise was a function, and a file holds none. Fit again: infer(None, "
                "prior, run.x_o, simulations=run.simulations, noise=noise)."
            )
        return self.noise

    @insulated
    def emulator(self, run: EmulatedRun) -> Emulator:
        own = [*["summary"] * self.has_summary, *["families"] * self.has_families]
        if own:
            raise ValueError(
                f"This run was made with its own {' and '.join(own)}, and a file holds no "
                "functions. Fit again: Emulator.fit(*run.simulations, x_o=run.x_o, "
                f"{', '.join(f'{name}={name}' for name in own)})."
            )
        theta, x = (part[self.rows] for part in run.simulations)
        fits, trials = self.recipe.fits(theta, x, None), split_trials(run.x_o[None], x.shape[1:])[0]
        fits = for_data(fits, trials, self.conditions, self.require_noise(), self.counts_failures)
        pattern = fits.patterns(trials, self.discounted)[0]
        fits.choose(pattern)
        return Emulator(fits, pattern, self.conditions, self.input_names, self.fields)
