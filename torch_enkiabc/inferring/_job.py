"""`infer` as a job for the driver: rounds of simulation, and then the posterior and its checks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._runtime._random import derive_seed, seeded
from .._runtime._threads import one_thread
from ..checking._fit_check import Measures, measure
from ..emulation._draws import FOR_DESIGN, FOR_POSTERIOR, Draws
from ..emulation._emulator import Emulator, require_successes
from ..emulation._fits import Likelihood
from ..emulation._inference import Fitted
from ..emulation._rounds import Rounds, join_pairs
from ..emulation._run import EmulatedRun, Refit
from ..estimators._robust import describe_discounted
from ..sampling._driver import Position
from ..sampling._run import PosteriorRun, pool_evidence
from ..simulation._problem import Problem
from ..simulation._summaries import summarise_data
from ._verdict import Verdict, describe_fit, judge

_POPULATIONS, _FEWEST_PARTICLES = 4, 250
_NO_FAULT = Verdict((), ())
_UNFINISHED = (
    "The run was interrupted, so these draws come from a quick fit, and had no checks. To go on, "
    "pass simulations=run.simulations."
)


@dataclass
class Emulation:
    rounds: Rounds
    problem: Problem
    input_names: tuple[str, ...]  # as the simulator knows its columns
    names: tuple[str, ...]
    num_samples: int
    result: EmulatedRun | None = None
    verdict: Verdict = _NO_FAULT
    is_concluding: bool = False
    fresh: tuple[Tensor, Tensor] | None = None  # the chains' simulations, which are not fitted
    _fit_in_words: str = ""
    _stage: int = 0  # of the three that conclude

    @property
    def simulations(self) -> tuple[Tensor, Tensor] | None:
        return join_pairs([self.rounds.simulations, self.rounds.probes, self.fresh])

    def work(self) -> Iterator[None]:
        return self._conclude() if self.is_concluding else self.rounds.work()

    def _conclude(self) -> Iterator[None]:
        self._stage = 0
        yield
        seed, device = (
            derive_seed(self.rounds.seed, "posterior"),
            self.rounds.inference.rows.prior.device,
        )
        with seeded(seed, device):
            fitted, guides = self._fit(thorough=True)
        self._stage = 1
        yield
        with seeded(seed + 1, device):
            draws = self._draw(fitted, guides, thorough=True)
        self._stage = 2
        yield
        with seeded(seed + 2, device), one_thread():
            theta = self.rounds.inference.rows.whole(draws.theta).flatten(0, 1)
            measures = measure(fitted, theta, _power(fitted.likelihood))
            self.result, self._stage = self._make_run(fitted, draws, measures), 3

    def position(self) -> Position:
        rounds = self.rounds
        if self.is_concluding:
            return Position("Fitting, drawing and checking", self._stage, 3)
        done = min(rounds.ledger.num_simulations, rounds.total)
        return Position("Simulating", done, rounds.total, f"round {max(rounds.round.number, 1)}")

    def runs(self) -> list[PosteriorRun]:
        """After an exception, a quick fit turns the simulations so far into draws."""
        if self.result is not None:
            return [self.result]
        try:
            with seeded(self.rounds.seed, self.rounds.inference.rows.prior.device):
                fitted, guides = self._fit(thorough=False)
                return [self._make_run(fitted, self._draw(fitted, guides, False), None)]
        except Exception:  # the first exception is the one to report
            return []

    def retell(self, run: EmulatedRun, remark: str) -> EmulatedRun:
        """With all that has been simulated since, and a remark on how the budget was spent."""
        ledger, simulations = self.rounds.ledger, self.simulations
        assert simulations is not None
        run = replace(
            run,
            simulations=simulations,
            num_simulations=ledger.num_simulations,
            seconds=ledger.seconds,
        )
        account = self._fit_in_words, remark, self._describe_cost(run.problems)
        return replace(run, _account=tuple(filter(None, account)))

    @one_thread()
    def _fit(self, thorough: bool) -> tuple[Fitted, Tensor | None]:
        rounds, inference = self.rounds, self.rounds.inference
        pairs, guides = rounds.simulations, rounds.round.guides
        if pairs is None or not pairs[1].isfinite().any():
            raise ValueError(
                "No simulation succeeded: all hold NaN or infinite values. Narrow the prior to "
                "where the simulator works."
            )
        require_successes(*pairs, inference.summary, inference.trials(pairs[1]))
        guides = rounds.close_in() if guides is None else guides
        return inference.fit(pairs, guides, thorough), guides

    @one_thread()
    def _draw(self, fitted: Fitted, guides: Tensor | None, thorough: bool) -> Draws:
        likelihood, power = fitted.likelihood, _power(fitted.likelihood)
        size = max(_FEWEST_PARTICLES, -(-self.num_samples // _POPULATIONS))
        effort = FOR_POSTERIOR if thorough else FOR_DESIGN
        return self.rounds.inference.draw(likelihood, power, guides, (_POPULATIONS, size), effort)

    def _make_run(self, fitted: Fitted, draws: Draws, measures: Measures | None) -> EmulatedRun:
        rounds, inference, likelihood = self.rounds, self.rounds.inference, fitted.likelihood
        theta = inference.rows.whole(draws.theta)
        values = likelihood(theta)
        chains = math.gcd(self.num_samples, _POPULATIONS)
        kept = (
            torch.linspace(0, values.numel() - 1, self.num_samples).round().long().view(chains, -1)
        )
        evidence: tuple[float | None, float | None] = None, None
        if all(term.model.learnt is None for term in likelihood.terms):
            rest = ((1 - _power(likelihood)) * values).logsumexp(1) - math.log(values.shape[1])
            evidence = pool_evidence(draws.log_evidence + rest)
        findings, checks, ranks = self._report(fitted, measures)
        self._fit_in_words = describe_fit(fitted)
        fields = rounds.simulator.fields if rounds.simulator else None
        conditions, simulations = inference.rows.conditions, self.simulations
        assert simulations is not None
        emulator = Emulator(fitted.fits, fitted.patterns[0], conditions, self.input_names, fields)
        rows, is_discrete = slice(len(fitted.fits.theta)), inference.rows.is_discrete.tolist()
        return EmulatedRun(
            samples=theta.flatten(0, 1)[kept],
            log_likelihood=values.flatten()[kept],
            names=self.names,
            x_o=inference.observation.values[0],
            method="emulation",
            acceptance_rate=draws.acceptance_rate[:chains],
            log_likelihood_sd=0.0,
            num_simulations=rounds.ledger.num_simulations,
            seconds=rounds.ledger.seconds,
            log_evidence=evidence[0],
            log_evidence_se=evidence[1],
            discrete=tuple(
                name for name, mark in zip(self.names, is_discrete, strict=True) if mark
            ),
            simulations=simulations,
            checks=checks,
            ranks=ranks,
            _findings=findings,
            _account=(self._fit_in_words, self._describe_cost(findings)),
            _refit=Refit(
                fitted.recipe,
                rows,
                conditions,
                fitted.discounted,
                inference.summary is not None,
                fields,
                self.input_names,
            ),
            _emulator=[emulator],
        )

    def _report(
        self, fitted: Fitted, measures: Measures | None
    ) -> tuple[tuple[str, ...], dict[str, float], Tensor]:
        if measures is None:
            return (_UNFINISHED,), {}, torch.zeros(0, len(self.names))
        inference, pattern = self.rounds.inference, fitted.patterns[0]
        event = summarise_data(pattern.example[None], inference.summary, fitted.fits.x.dtype).shape[
            1:
        ]
        labels = self.problem.labels(event)
        seen = [label for label, mark in zip(labels, pattern.seen.tolist(), strict=True) if mark]
        verdict = judge(
            measures, self.names, seen, self.rounds.simulator is not None, bool(inference.robust)
        )
        discounted = (
            () if fitted.discounted is None else describe_discounted(fitted.discounted, labels)
        )
        self.verdict = verdict._replace(of_data=(*verdict.of_data, *discounted))
        checks = {
            name: value for name, value in measures._asdict().items() if isinstance(value, float)
        }
        checks["p_value"] = measures.reach.p_value
        return (
            (*self.verdict.of_data, *self.verdict.of_fit),
            checks,
            measures.ranks.cpu(),
        )

    def _describe_cost(self, findings: tuple[str, ...]) -> str:
        rounds, ledger = self.rounds, self.rounds.ledger
        text = f"No new simulation was run, and {rounds.num_stored:,} were reused."
        if ledger.num_simulations:
            text = f"It cost {ledger.num_simulations:,} simulations"
            text += f", besides {rounds.num_stored:,} that were reused" * bool(rounds.num_stored)
            text += "."
        if rounds.is_hurried:
            text += " max_seconds allowed no more."
        text += f" It took {ledger.seconds:,.1f} s."
        return text if findings else f"{text} The run passed its checks."


def _power(likelihood: Likelihood) -> float:
    """With n trials and N simulations, the fit's own error adds about n / N to the variance."""
    return 1 / (1 + (likelihood.num_trials - 1) / len(likelihood.terms[0].model.rows))
