"""Linear regression that learns how sparse and how smooth each output is.

Each group of terms has a ridge of its own, set by the evidence (MacKay's updates). A term that is
strong beyond doubt is left unshrunk, and takes no part in setting the ridge of the others.
"""

import torch
from torch import Tensor

from ._dictionary import FIRST_SPLINE_GROUP

_MOST_VARIANCE = 1e4
_SCRATCH_FLOATS = 2**21
_BAND = 64
_STRONG = 25.0  # a squared t


class SparseRidge:
    """Coefficients `(d, terms)` for d outputs on the same features `(n, terms)`."""

    def __init__(
        self,
        features: Tensor,
        groups: Tensor,
        degrees: Tensor,
        allowed: Tensor | int,
        doubt: float = 1.0,
    ) -> None:
        """`allowed` is d, or says which terms each output may use. Group 0 is not shrunk.

        A group fades out unless its terms stand `doubt` standard errors above chance.
        """
        self.features = features = features.contiguous()
        if isinstance(allowed, int):
            allowed = features.new_ones(allowed, features.shape[1])
        # Splines can mimic the polynomials, and so must do better to be believed.
        self._doubt = doubt + 3 * (groups >= FIRST_SPLINE_GROUP)
        self._allowed, self._is_free = allowed.to(features), groups == 0
        self._together = (groups[:, None] == groups).to(features)
        self._scale = self._allowed * 0.3**degrees / self._together.sum(1).sqrt()
        self._own = torch.zeros_like(self._scale)
        self._plain = features.T @ features
        self._covariance = self._plain
        self.coefficients = torch.zeros_like(self._scale)
        self.freedom = features.new_zeros(len(allowed))

    @property
    def fitted(self) -> Tensor:
        return self.features @ self.coefficients.T

    def solve(self, weights: Tensor, weighted_targets: Tensor, iterations: int) -> None:
        """`weights` are precisions, `(d,)` or `(n, d)`."""
        gram = self._gram(weights)
        right = (weighted_targets.T @ self.features)[..., None]
        for _ in range(iterations):
            prior = (self._scale + self._own).clamp(max=_MOST_VARIANCE)
            root = (prior.masked_fill(self._is_free, _MOST_VARIANCE) * self._allowed).sqrt()
            outer = root[:, :, None] * root[:, None]
            system = gram * outer
            diagonal = system.diagonal(dim1=1, dim2=2)
            diagonal += 1 + 1e-12 * diagonal
            inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(system).L)
            used = (1 - inverse.diagonal(dim1=1, dim2=2)).clamp(1e-12, 1)
            self._covariance = inverse.mul_(outer)
            self.coefficients, self.freedom = (self._covariance @ right)[..., 0], used.sum(1)
            self._learn_prior(prior, used)

    def leverage(self, weights: Tensor) -> Tensor:
        """`(n, d)`: the share of each fitted value that comes from its own target."""
        n, size = self.features.shape
        if n > 20 * size:
            return (self.freedom / n).expand(n, -1)
        parts = self._covariance.split(max(1, _SCRATCH_FLOATS // (n * size)))
        spread = torch.cat([((self.features @ part) * self.features).sum(2) for part in parts])
        return (spread.T * weights).clamp(0, 0.9)

    def _gram(self, weights: Tensor) -> Tensor:
        if weights.ndim == 1:
            return weights[:, None, None] * self._plain
        gram = self._plain.new_zeros(weights.shape[1], *self._plain.shape)
        size, step = len(self._plain), max(_BAND, len(self._plain) // 4 + 1)
        for own, matrix in zip(weights.T, gram, strict=True):
            for start in range(0, size, step):  # the lower triangle alone, in bands
                band = self.features[:, start : start + step] * own[:, None]
                matrix[start:, start : start + step] = self.features[:, start:].T @ band
        return gram.tril() + gram.tril(-1).mT

    def _learn_prior(self, prior: Tensor, used: Tensor) -> None:
        squares = self.coefficients.square()
        squared_t = squares / (used * prior * (1 - used)).clamp(min=1e-300)
        is_strong = ((squared_t - _STRONG) / 2).sigmoid()
        self._own = is_strong * squares / used.square()
        weak = 1 - is_strong
        caution = 1 + self._doubt * (2 / (weak @ self._together).clamp(min=1)).sqrt()
        scale = (
            ((weak * squares) @ self._together) / ((weak * used) @ self._together + 1e-12) / caution
        )
        self._scale = scale.clamp(self._scale / 100, self._scale * 1e3).clamp(min=1e-14)
