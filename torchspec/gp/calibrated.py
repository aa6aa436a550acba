"""Stage two, calibrated: a Gaussian process for the whole transform, seen through the window.

The complex bins of the measured spectrum are a linear function of the transform F:

    bins = F - (the wings outside the window) + baseline + noise

Those wings are `-F'(0) / (2π²x²)` and higher powers. So one Gaussian conditioning restores them, carries
the noise and the baseline, and gives the joint posterior of F(0) and F'(0).

The noise is that of stage one, carried exactly to the bins. A sampled factor lets it be larger, which absorbs
correlated noise and small features in the wings. A broad stray band of either sign in the prior keeps the
answer tied to the wings rather than to the shape of the core. The prior's fixed constants were chosen on
other seeds of the families in `experiments/linewidth.py`. Negative draws become zero; if most are negative,
they first move up until their median is zero.
"""

import math

import torch
from torch import Tensor

from torchspec.gp import posterior
from torchspec.gp.bands import Bands, Pairs
from torchspec.gp.inference import Inference, Random, maximise
from torchspec.gp.kernels import Correlation
from torchspec.gp.transform import Transform, lost_wings, recentring
from torchspec.gp.window import Survey

BASELINE_TERMS = {"none": 0, "constant": 1, "linear": 2}
MOST_BINS = 48

# The sizes of the terms in 1/x³ to 1/x⁶ beside that in 1/x², in powers of the group's radius.
_HIGHER_WINGS = (1.0, 4.0, 10.0, 30.0)
_EXCESS_NOISE = 0.15  # the scale of a Cauchy prior on log(noise in the bins / noise of stage one)
_JITTER = 1e-11
_BASELINE_SCORE = 4.5  # standard deviations
_STEP = 1e-3  # of a bin, for the derivatives that are only plotted


def bins_for(extent: Tensor) -> Tensor:
    """Enough bins to tell the core from the wings: more for a group that is narrow in its window."""
    return (16 * (0.02 / extent).ceil().long()).clamp(max=MOST_BINS)


class WindowedProcess:
    """For `y` (B, N) on a baseline of so many `terms`. Without any, the baseline is at zero.

    The hyperparameters are those of `Bands`, in units of the group's extent, and the logarithm of the
    factor by which the bins are noisier than stage one says, as they are when the noise is correlated.
    """

    def __init__(
        self, y: Tensor, transform: Transform, survey: Survey, bins: int, terms: int, correlation: Correlation
    ) -> None:
        self.bins, self.correlation, self.extent = bins, correlation, survey.extent[:, None, None]
        self.frequency = torch.arange(bins, dtype=y.dtype, device=y.device)
        self._pairs = Pairs(self.frequency[:, None], self.frequency)
        turn, matrix = recentring(survey.centre, bins), transform.on_points(bins)
        area, noise = survey.area[:, None, None], survey.noise[:, None, None]

        # Everything below is (B, 1, rows, 2 * bins), with room for the chains.
        lines = torch.stack([transform.points**power for power in range(3)])
        rough = torch.stack([survey.level, survey.slope], -1)[:, :terms] @ lines[:terms]
        self.data = ((y - rough)[:, None] @ matrix.T @ turn.mT / area)[:, None]
        self.noise = ((noise / area).square() * (turn @ (matrix @ matrix.T) @ turn.mT))[:, None]
        lines = (lines @ matrix.T @ turn.mT)[:, None]
        self.baseline = lines[..., :terms, :] * (3 + 3 * noise / area)[:, None]
        self.unmodelled = lines[..., terms:, :]
        offset = transform.grid - survey.centre[:, None]
        wings = torch.stack([lost_wings(offset, power) for power in range(2, 7)], 1)
        wings = (wings @ transform.on_grid(bins).T @ turn.mT)[:, None]
        self.per_slope = wings[..., :1, :] / (2 * math.pi**2)
        self.higher_wings = wings[..., 1:, :] * y.new_tensor(_HIGHER_WINGS)[:, None] / math.pi

    def _bands(self, theta: Tensor) -> Bands:
        spread, lorentz, gauss = (theta[..., :3] * self.extent).split(1, -1)
        return Bands(spread, lorentz, gauss, self.extent, self.correlation)

    def _seen(self, real: Tensor, slope: Tensor) -> Tensor:
        """The bins that the window leaves of a real transform with this slope at zero."""
        seen = slope * self.per_slope
        seen[..., : self.bins] += real
        return seen

    def _nuisance(self, theta: Tensor) -> Tensor:
        """The higher wings and the baseline, as rows with standard normal weights."""
        sizes = theta[..., :3] * self.extent
        radius = sizes.norm(dim=-1, keepdim=True).expand(-1, -1, len(_HIGHER_WINGS))
        higher = (sizes[..., 1:2] * radius.cumprod(-1))[..., None] * self.higher_wings
        return torch.cat([higher, self.baseline.expand(-1, theta.shape[1], -1, -1)], -2)

    def covariance(self, theta: Tensor) -> Tensor:
        """Of the bins: (B, C, 2 * bins, 2 * bins)."""
        bands, bins = self._bands(theta), self.bins
        cross, variance = bands.with_slope(self.frequency)
        half = self._seen(cross[..., None, :], variance[..., None] / 2)
        per_slope = self.per_slope.expand_as(half)
        rows = [self._seen(*bands.means(self.frequency)), self._nuisance(theta)]
        total = torch.cat([*rows, half, per_slope], -2).mT @ torch.cat([*rows, per_slope, half], -2)
        real, imaginary = bands.covariance(self._pairs)
        total[..., :bins, :bins] += real
        total[..., bins:, bins:] += imaginary
        total.diagonal(dim1=-2, dim2=-1).add_(_JITTER)
        return total.addcmul_((2 * theta[..., 3, None, None]).exp(), self.noise)

    def log_posterior(self, theta: Tensor) -> Tensor:
        prior = -theta[..., :3].square().sum(-1) / 8 - (theta[..., 3] / _EXCESS_NOISE).square().log1p()
        likelihood = posterior.log_normal(self.covariance(theta.abs()), self.data[..., 0, :])
        return torch.where((theta >= 0).all(-1), likelihood + prior, -math.inf)

    def _with_bins(self, bands: Bands, at: Tensor) -> Tensor:
        """The covariance (B, C, G, 2 * bins) of the transform's real part at `at` with the bins."""
        real, _ = bands.covariance(Pairs(at[:, None], self.frequency))
        means = bands.means(at)[0].mT @ self._seen(*bands.means(self.frequency))
        return means + self._seen(real, bands.with_slope(at)[0][..., None])

    def _condition(self, theta: Tensor, cross: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        data = self.data[..., 0, :].expand(-1, theta.shape[1], -1)
        return posterior.condition(self.covariance(theta), data, cross.movedim(-1, -3), prior)

    def at_zero(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The joint posterior of F(0) and F'(0)."""
        bands, zero = self._bands(theta), self.frequency[:1]
        means, slopes = bands.means(self.frequency)
        cross, variance = bands.with_slope(self.frequency)
        of_slope = slopes.mT @ self._seen(means, slopes) + self._seen(
            cross[..., None, :], variance[..., None]
        )
        of_means = torch.cat([means[..., :1], slopes], -1)
        of_random = [bands.covariance(Pairs(zero, zero))[0], cross[..., :1], cross[..., :1], variance]
        prior = of_means.mT @ of_means + torch.cat(of_random, -1).unflatten(-1, (2, 2))
        return self._condition(
            theta, torch.stack([self._with_bins(bands, zero), of_slope], -2), prior[..., None, :, :]
        )

    def along(self, theta: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """The joint posterior of the real part and its forward difference at each frequency of `at`."""
        bands, close = self._bands(theta), torch.stack([at, at + _STEP], -1)
        difference = at.new_tensor([[1, 0], [-1 / _STEP, 1 / _STEP]])
        means = bands.means(close.flatten())[0].unflatten(-1, (-1, 2)).movedim(-3, -1)
        prior = bands.covariance(Pairs(close[:, :, None], close[:, None]))[0] + means @ means.mT
        cross = self._with_bins(bands, close.flatten()).unflatten(-2, (-1, 2))
        return self._condition(theta, difference @ cross, difference @ prior @ difference.T)

    def review(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The real bins (B, P), wings restored and baseline gone; and whether more baseline is needed."""
        nuisance = self._nuisance(theta)
        others = torch.cat([self.data, self.unmodelled], -2).expand(-1, theta.shape[1], -1, -1)
        solved, _ = posterior.whiten(self.covariance(theta), torch.cat([nuisance, others], -2).mT)
        of_nuisance, data, unmodelled = solved.split([nuisance.shape[-2], 1, self.unmodelled.shape[-2]], -1)
        slope = self.at_zero(theta)[0][..., 1:]
        restored = self.data - data.mT @ of_nuisance @ nuisance - slope * self.per_slope
        score = ((data * unmodelled).sum(-2) / unmodelled.norm(dim=-2)).mean(1)
        return restored.mean(1)[:, 0, : self.bins], (score.abs() > _BASELINE_SCORE).any(-1)


def stage_two(
    process: WindowedProcess, area: Tensor, inference: Inference, draws: int, random: Random
) -> posterior.StageTwo:
    start = area.new_tensor([0.6, 0.4, 0.5, 0.3]).expand(len(area), -1)
    mode = maximise(process.log_posterior, start, area.new_tensor([0.25, 0.2, 0.25, 0.3]), random, rounds=12)
    samples = inference.samples(process.log_posterior, mode, random, each=50)
    widths = posterior.realise(*process.at_zero(samples), draws, random)[2, ..., 0]
    few = posterior.thinned(samples)
    at = torch.linspace(0, 1, posterior.CURVE_POINTS, dtype=area.dtype, device=area.device)
    at = at**1.5 * (process.bins - 1)
    curves = posterior.curve_bands(*process.along(few, at), random)
    curves[:, :2] *= area[:, None, None, None]
    restored, baseline_is_wrong = process.review(few)
    return posterior.StageTwo(widths, (restored * area[:, None])[:, None], at, curves, baseline_is_wrong)


def from_zero_up(draws: Tensor) -> Tensor:
    """Negative `draws` (B, D) become zero, so that an interval can hold a width of zero.

    Where most are negative, all first move up until their median is zero: an unlucky draw of the noise
    must not shrink the upper limit to nothing.
    """
    return (draws - draws.median(-1, keepdim=True).values.clamp(max=0)).clamp(min=0)
