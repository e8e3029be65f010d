"""Turn what a run measured into problems with remedies, and an account in plain words."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._runtime._checks import shortlist
from ..checking._calibration import Calibration
from ..checking._fit_check import Measures
from ..emulation._inference import Fitted, Inference
from ..emulation._split import SHARES


class Limits(NamedTuple):
    """Beyond these, a run warns. `Measures` says what each figure is."""

    p_value: float = 2e-3
    misfit: float = 0.2
    overconfidence: float = 1.25
    drift: float = 0.22
    stretch: float = 0.35
    dissent: float = 0.4
    outside: float = 0.25
    ample: int = 5000  # simulations near the posterior, from which a misfit is the family's fault


LIMITS = Limits()
_OTHER_MEANS = (
    "pass a summary= whose values are closer to Gaussian, such as logarithms, or means over many "
    "trials; add a family of your own to families=; or simulate afresh, with "
    "sample_posterior(..., initial_theta=run)."
)


class Verdict(NamedTuple):
    of_fit: tuple[str, ...]  # more simulations can mend these
    of_data: tuple[str, ...]


def judge(
    measures: Measures,
    names: tuple[str, ...],
    labels: Sequence[str],
    remedy: str,
    robust: bool,
    doubts: Sequence[str] = (),
) -> Verdict:
    """`labels` name the values that were fitted, and `doubts` are findings of other checks."""
    found = [*doubts, *Calibration(measures.ranks, names).problems]
    if measures.misfit > LIMITS.misfit:
        found.append(
            "The fit does not describe held-out simulations near the posterior: they show a bias "
            f"of at least {measures.misfit:.1f} posterior SDs."
        )
    if measures.overconfidence > LIMITS.overconfidence:
        found.append(
            "Held-out simulations near the posterior vary more than the fit says: the posterior "
            f"may be too narrow, by a factor of {measures.overconfidence:.1f} or more."
        )
    is_biased = len(found) > len(doubts)
    if measures.drift > LIMITS.drift or measures.stretch > LIMITS.stretch:
        found.append(
            "The posterior does not hold still when it is refitted to half of the simulations: a "
            f"parameter's mean may be off by {measures.drift:.2f} of its SD, and its SD by "
            f"{measures.stretch:.0%}."
        )
    if measures.dissent > LIMITS.dissent:
        found.append(
            "The simulations do not settle the kind of fit: a second kind predicts them equally "
            f"well, but moves a posterior mean by {measures.dissent:.2f} SD."
        )
    if measures.outside > LIMITS.outside:
        found.append(
            f"{measures.outside:.0%} of the posterior lies beyond the simulations, where the fit "
            "can only extrapolate: they are too far from the data."
        )
    of_fit = (" ".join([*found, _advise(measures, remedy, is_biased)]),) if found else ()
    if measures.reach.p_value >= LIMITS.p_value:
        return Verdict(of_fit, ())
    worst = shortlist([labels[at] for at in measures.reach.worst])
    message = (
        "The model does not produce data like x_o in this posterior"
        + (f", least of all in {worst}" if worst else "")
        + ". Check the units of x_o, the prior and the model."
        + (" Too few simulations can also cause this." if found else "")
        + ("" if robust else " If only a few values are at fault, robust=True discounts them.")
    )
    return Verdict(of_fit, (message,))


def _advise(measures: Measures, remedy: str, is_biased: bool) -> str:
    """More simulations mend a fit's noise, but not a shape that no family has."""
    if measures.support > 1.2 * SHARES.most_rows[True]:
        return (
            f"The fit can use no more simulations, so more will not help. Instead, {_OTHER_MEANS}"
        )
    if is_biased and measures.support > LIMITS.ample:
        return (
            "Many simulations lie near the posterior already, so the kind of fit is the likely "
            f"cause: {_OTHER_MEANS} {remedy}"
        )
    if measures.drift > LIMITS.drift and not is_biased:
        factor = math.ceil((1.3 * min(measures.drift, 1) / LIMITS.drift) ** 2)
        return f"{remedy} It may take up to {factor} times as many in all."
    return remedy


def describe_fit(fitted: Fitted) -> str:
    model, (split, race) = fitted.likelihood.terms[0].model, fitted.choice
    count, num_fitted = fitted.patterns[0].values.shape[1], len(model.columns.fitted)
    if model.fit is None:
        return "No output varies with theta, so only the chance of a failure was fitted."
    text = (
        f"The likelihood is {model.family.name}, fitted to the {len(model.rows):,} simulations "
        "nearest the posterior."
    )
    if (num_fits := len(race.entries)) > 1:
        text += f" Of {num_fits} fits, it did best on {len(split.held_out):,} held-out simulations."
    if num_fitted < count:
        text += (
            f" It takes {num_fitted} of {count} outputs: the rest are constant, follow from "
            "others, or do not vary with theta."
        )
    if num_failed := int((~split.is_valid).sum()):
        text += (
            f" {num_failed:,} simulations failed, and the chance of that is part of the likelihood."
        )
    if (num_trials := fitted.likelihood.num_trials) > 1:
        text += f" The same fit is used for all {num_trials:,} trials."
    return text


def describe_failed_trials(fitted: Fitted, inference: Inference) -> str:
    trials = inference.trials(fitted.fits.x)
    if num_failed := fitted.num_failed:
        return (
            f" {num_failed:,} of the {len(trials):,} trials failed, and count as data: "
            'failed_trials="missing" would drop them.'
        )
    if not (num_empty := int(trials.isnan().reshape(len(trials), -1).all(1).sum())):
        return ""
    text = f" {num_empty:,} of the {len(trials):,} trials are all NaN, and were left out as missing"
    if inference.failed_trials is None:
        text += ', since simulations near the posterior seldom fail: see failed_trials="data"'
    return text + "."
