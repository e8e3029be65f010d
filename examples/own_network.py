"""Infer the rates of your own reaction network, from a partly observed path with gaps.

A gene makes mRNA, which makes protein, and both decay. Only the protein is measured, with noise
and at uneven times.
"""

import math

import torch
from torch.distributions import LogNormal

from torch_enkiabc import EnsembleKalmanFilter, ReactionNetwork, sample_posterior

NOISE_SD = 3.0


def rates(theta):
    """θ holds the rates of transcription and protein decay. The other two are known."""
    transcription, decay = theta.unbind(1)
    known = torch.ones_like(decay)
    return torch.stack([transcription, 2.0 * known, 1.0 * known, decay], 1)


network = ReactionNetwork(
    ["-> mRNA", "mRNA -> mRNA + protein", "mRNA ->", "protein ->"],
    initial_state={"mRNA": 0, "protein": 200},
    times=[0.5, 1, 2, 3, 5, 8, 12, 20],
    rates=rates,
    observed=["protein"],
)

torch.manual_seed(0)
theta_true = torch.tensor([10.0, 0.3])
counts = network(theta_true[None])[0]  # (times, observed species)
x_o = counts + NOISE_SD * torch.randn_like(counts)
x_o[3] = math.nan  # a lost measurement

# A network can be restarted from any state, so a filter can use it. Its epsilon is the noise's SD.
estimator = EnsembleKalmanFilter(network, epsilon=NOISE_SD)
prior = {"transcription": LogNormal(2.0, 1.0), "decay": LogNormal(-1.0, 1.0)}
run = sample_posterior(estimator, prior, x_o, num_samples=1000, seed=0)

print(run.summary())
print(f"True values: transcription {theta_true[0]:g}, decay {theta_true[1]:g}")
