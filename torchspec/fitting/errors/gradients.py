"""The gradient of a least-squares optimum by its data, from the implicit function theorem.

At the optimum the cost's gradient G(parameters, y) is zero, and stays so as y moves. Only the optimum is kept
for the backward pass, so neither the solver nor its number of iterations matters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchspec.backends.problems import Problems
from torchspec.likelihood.allowance import shape_variance
from torchspec.likelihood.allowance_estimation import trust, white_level
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.estimation import restore_fitted_noise
from torchspec.likelihood.gaussian import COUNTS, Noise, whiten, whitening_taps
from torchspec.nn.priors import Beliefs, Priors

_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}
_POINTS_AT_ONCE = 65_536


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _solve(product: Callable[[Tensor], Tensor], inverse: Tensor, right: Tensor, tolerance: float) -> Tensor:
    """The z (B, P) with `product(z) = right`, by generalised conjugate residuals.

    `inverse` (B, P, P) is so near the true one that a few products suffice. Where it is zero, z is too.
    """

    def turn(vector: Tensor) -> Tensor:
        return _dot(inverse, vector[:, None])[..., 0]

    solution, left, earlier = torch.zeros_like(right), right, list[tuple[Tensor, Tensor, Tensor]]()
    enough = _dot(left, turn(left)) * tolerance**2
    for _ in range(right.shape[1]):
        direction = turn(left)
        running = _dot(left, direction) > enough
        if not bool(running.any()):
            break
        direction = torch.where(running, direction / direction.abs().amax(-1, keepdim=True), 0.0)
        image = product(direction)
        for old_direction, old_image, old_dual in earlier:
            overlap = _dot(image, old_dual)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        dual = turn(image)
        dual = torch.where(running, dual / _dot(image, dual), 0.0).nan_to_num(0.0, 0.0, 0.0)
        stride = _dot(left, dual)
        solution, left = solution + stride * direction, left - stride * image
        earlier.append((direction, image, dual))
    return solution


def _counting_gain(curve: Tensor, noise: Noise) -> Tensor:
    """Ones, whose gradient is that of the logarithm of counting weights as they follow the curve.

    The variance is linear in the curve above a floor. Its zero is the counter's, or else was estimated
    and moves with the curve's lowest and highest points.
    """
    assert noise.weight is not None
    weight, level, move = noise.weight, curve.detach(), curve - curve.detach()
    floats = (noise.n_parameters > noise.reflection.count_nonzero(-1))[:, None]
    follows = (weight > 0) & (floats | (weight < weight.amax(-1, keepdim=True)))
    follows &= (noise.kind & COUNTS != 0)[:, None]
    variance, count = torch.where(follows, weight.pow(-2), 0.0), follows.sum(-1, keepdim=True)
    mean = _dot(level, follows) / count
    centred = (level - mean) * follows
    slope = _dot(centred, variance) / _dot(centred, centred)
    (low, lowest), (high, highest) = level.min(-1, keepdim=True), level.max(-1, keepdim=True)
    pedestal = (variance.sum(-1, keepdim=True) / count / slope + low - mean) / (high - low)
    pedestal, rate = (v.nan_to_num(0.0, 0.0, 0.0) for v in (pedestal, -slope / (2 * variance)))
    zero_moves = (1 + pedestal) * move.gather(-1, lowest) - pedestal * move.gather(-1, highest)
    return 1 + rate * (move - floats * zero_moves)


def _as_one(values: Tensor) -> Tensor:
    """Ones, with the gradient of the logarithm of `values`."""
    return 1 + (values - values.detach()) / values.detach().clamp(min=1e-30)


def _allowance_gain(chunk: Chunk, counting_gain: Tensor, residual: Tensor, peaks: Tensor) -> Tensor:
    """As `_counting_gain`, for weights that hold an allowance and a level of noise that the priors feel."""
    allowance = chunk.allowance
    assert allowance is not None and allowance.noise.weight is not None
    share = torch.where(allowance.waived[:, None], 1.0, allowance.noise_share())
    level = white_level(
        residual * allowance.noise.weight * counting_gain, allowance.noise.weight > 0, trust(allowance)
    )
    follows = allowance.noise.variance.isnan() & ~allowance.noise.reflection.any(-1)
    of_noise = counting_gain * torch.where(follows, _as_one(level), 1.0).rsqrt()[:, None]
    return share * of_noise + (1 - share) * _as_one(shape_variance(chunk.x, peaks)[0]).rsqrt()


def _scoring_weight(problems: Problems, chunk: Chunk, curve: Tensor, peaks: Tensor) -> Tensor:
    """The weights of Poisson spectra, with their gradient through the curve and the allowance."""
    counts, allowance = problems.counts, chunk.allowance
    assert counts is not None and problems.taps is not None
    if allowance is not None:
        variance = shape_variance(chunk.x, peaks)[0]
        gain = torch.where((counts.size > 0) & ~allowance.waived, 1 / counts.size, 0.0)
        counts = counts._replace(zero=counts.zero - gain[:, None] * (variance - variance.detach()))
    return counts.weight(curve) * problems.taps[:, 0]


def _following_ends(beliefs: Beliefs, priors: Priors, chunk: Chunk, y: Tensor) -> Beliefs:
    """With the gradient that the background's priors have through the data's ends."""
    low, high = (end - end.detach() for end in replace(chunk, y=y).ends())
    falling = (chunk.allowance.ends.diff()[:, 0] < 0) if chunk.allowance else False
    moves = {"low end": low, "high end": high, "sag": low + falling * (high - low)}
    centres = torch.stack([moves.get(row.name, low * 0) for row in priors.rows], -1)
    return beliefs._replace(centre=beliefs.centre + centres)


def _following_taps(
    problems: Problems, parameters: Tensor, inverse: Tensor, y: Tensor, noise: Noise
) -> Tensor:
    """The filter, with the gradient that it has through the correlation's estimate from `y`."""
    assert noise.weight is not None
    rows = noise.reflection.any(-1).nonzero()[:, 0]
    model, x, moving = problems.model, problems.x, inverse[rows].diagonal(dim1=1, dim2=2) != 0
    jacobian, residual = model.jacobian(x, parameters[rows]), y[rows] - model(x, parameters[rows])
    again = restore_fitted_noise(
        residual, jacobian * moving[..., None], noise.weight[rows], noise.reflection[rows]
    )
    return whitening_taps(noise.weight, noise.reflection.index_add(0, rows, again - again.detach()))


def _pull_back(
    problems: Problems, chunk: Chunk, parameters: Tensor, inverse: Tensor, cotangent: Tensor
) -> Tensor:
    """Minus zᵀ ∂G/∂y, where zᵀ ∂G/∂parameters is `cotangent`. That matrix is the exact Hessian."""
    with torch.enable_grad():
        leaf, y = parameters.detach().requires_grad_(), problems.y.detach().requires_grad_()
        peaks, background = problems.model.peaks_and_background(problems.x, leaf)
        curve, taps, noise = peaks + background, problems.taps, chunk.noise
        residual, pure = curve - y, noise if chunk.allowance is None else chunk.allowance.noise
        # An estimated noise moves with the fit, which does not minimise over that movement.
        gain = _counting_gain(curve, pure) if bool((noise.kind & COUNTS).any()) else torch.ones_like(curve)
        weighted = residual * (
            gain if chunk.allowance is None else _allowance_gain(chunk, gain, curve - y, peaks)
        )
        if bool(noise.reflection.any()):
            taps = _following_taps(problems, parameters.detach(), inverse, y, noise)
        white = whiten(weighted, taps)
        if problems.counts is not None:
            scored = residual * _scoring_weight(problems, chunk, curve, peaks)
            white = torch.where(problems.counts.size[:, None] > 0, scored, white)
        (by_curve,) = torch.autograd.grad(white.square().sum() / 2, residual, create_graph=True)
        (gradient,) = torch.autograd.grad(curve, leaf, by_curve, create_graph=True)
        if problems.beliefs is not None and problems.model.priors is not None:
            rows = problems.model.priors(
                leaf, _following_ends(problems.beliefs, problems.model.priors, chunk, y)
            )
            gradient = gradient + torch.autograd.grad(rows.square().sum() / 2, leaf, create_graph=True)[0]

    def product(direction: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, leaf, direction.to(y), retain_graph=True)[0].double()

    solution = _solve(product, inverse, cotangent, _TOLERANCE[y.dtype])
    size = solution.abs().amax(-1, keepdim=True).clamp(min=1e-300)  # float32 has too little range for it
    result = torch.autograd.grad(gradient, y, (solution / size).to(y))[0].double() * -size
    return torch.where(result.isfinite().all(-1, keepdim=True), result, 0.0)


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, y: Tensor, parameters: Tensor, inverse: Tensor, problems: Problems, chunk: Chunk
    ) -> Tensor:
        ctx.save_for_backward(parameters, inverse)
        ctx.problems, ctx.chunk = problems, chunk
        return parameters.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        (parameters, inverse), problems = ctx.saved_tensors, ctx.problems
        result, cotangent = cotangent.new_zeros(problems.y.shape), cotangent.nan_to_num(0.0, 0.0, 0.0)
        size = max(1, _POINTS_AT_ONCE // len(problems.x)) if cotangent.is_cpu else len(parameters)
        with torch.autocast(cotangent.device.type, enabled=False):
            for rows in (cotangent.any(-1) & inverse.any(-1).any(-1)).nonzero()[:, 0].split(size):
                if len(rows):
                    values = parameters[rows].to(problems.y), inverse[rows], cotangent[rows]
                    result[rows] = _pull_back(problems.select(rows), ctx.chunk.select(rows), *values)
        return result, None, None, None, None


def follow_data(y: Tensor, parameters: Tensor, inverse: Tensor, problems: Problems, chunk: Chunk) -> Tensor:
    """`parameters`, the optimum of `problems`, made differentiable by their scaled spectra `y`.

    `inverse` is that of JᵀJ, with zeros for the parameters that are to stay still, as at a bound.
    """
    return _Optimum.apply(y, parameters, inverse, problems, chunk)
