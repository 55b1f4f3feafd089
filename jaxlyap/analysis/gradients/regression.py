"""From noisy slopes along some directions, taken with two lengths of step, to a gradient and its error.

The model is gradient = β guide + r. The weight β is of the order of 1, and r is Gaussian with a covariance in
proportion to the metric, so its slopes along the `Directions` are independent and about equally large. That size, its
trend from the leading directions to the last, and the bias of the steps are unknown too, and are averaged over. So
noise, bias and the directions that were never tried all enter one posterior, whose deviation is the error bar.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .metric import Directions

#: The possible powers of a direction's importance in the variance of its slope.
_TRENDS = np.linspace(-0.5, 0.5, 5)
#: The possible biases of the longer step, as shares of the slopes.
_BIASES = np.geomspace(0.01, 3, 24)
#: A bias above this share is too large to be corrected.
_LARGE_BIAS = 0.3


class Measured(NamedTuple):
    """The slope along each direction, and the inverse of its variance, which is 0 if it wasn't tried."""

    slopes: np.ndarray
    precision: np.ndarray


class Posterior(NamedTuple):
    """A gradient and the variance of each of its numbers; and the mean and the variance of its slopes."""

    gradient: np.ndarray
    variance: np.ndarray
    slopes: np.ndarray
    slope_variance: np.ndarray
    #: The probability that the longer step has a large bias.
    biased: float = 0


def least_squares(design: np.ndarray, responses: np.ndarray, least_noise: float) -> tuple[Measured, float]:
    """The slopes from responses to the steps in the rows of `design`, whose columns are about orthogonal; and the
    scatter that they leave."""
    sizes = np.linalg.norm(design, axis=0)
    tried = sizes > 0
    columns = design[:, tried] / sizes[tried]
    inverse = np.linalg.inv(columns.T @ columns + 1e-12 * np.eye(tried.sum()))
    fitted = inverse @ (responses @ columns)
    # Two degrees of freedom fewer give the variance of Student's distribution.
    freedom = max(len(responses) - tried.sum() - 2, 1)
    noise = max(np.linalg.norm(responses - columns @ fitted) / np.sqrt(freedom), least_noise)
    slopes, precision = np.zeros((2, design.shape[1]))
    slopes[tried] = fitted / sizes[tried]
    precision[tried] = (sizes[tried] / noise) ** 2 / np.diag(inverse)
    return Measured(slopes, precision), noise


def infer(directions: Directions, guide: np.ndarray, long: Measured, short: Measured) -> Posterior:
    """The posterior, given slopes from steps of some length and of half that. The bias goes as the length squared."""
    (a, p), (b, q) = long, short
    pooled = _shrink(directions, guide, _without_bias(long, short, np.zeros_like(p)))
    squares, both = pooled.slopes**2 + pooled.slope_variance, (p > 0) & (q > 0)
    squares = (squares + np.average(squares, weights=directions.importance * (p + q > 0))) / 2
    # The two slopes differ by their noise, and by 3/4 of the longer step's bias.
    spread = 1 / p[both] + 1 / q[both] + (3 / 4 * _BIASES[:, None]) ** 2 * squares[both]
    chances = softmax(-(np.log(spread) + (a - b)[both] ** 2 / spread).sum(1) / 2)
    found = _shrink(directions, guide, _without_bias(long, short, chances @ _BIASES**2 * squares))
    return found._replace(biased=chances[_BIASES > _LARGE_BIAS].sum())


def _without_bias(long: Measured, short: Measured, bias: np.ndarray) -> Measured:
    """The slopes for a step of zero, if the longer step's bias has this variance.

    That lies between pooling the two and Richardson's extrapolation. The shorter step's bias still counts as error,
    since exponents are seldom smooth enough for it to cancel.
    """
    (a, p), (b, q) = long, short
    total = p + q + bias * p * q * 9 / 16
    slopes = (p * a + q * b + bias * p * q * 3 / 4 * (b - a / 4)) / np.where(total > 0, total, 1)
    precision = total / (1 + bias * (p + q / 16))
    return Measured(slopes, precision / (1 + precision * bias / 16))


def _shrink(directions: Directions, guide: np.ndarray, measured: Measured) -> Posterior:
    """The posterior from unbiased slopes. The first axis of the arrays below runs over the priors."""
    slopes, precision = measured
    importance, guided = directions.importance, directions.steps @ guide
    tried = precision > 0
    # The trend isn't carried beyond the directions that were tried. The last column is for the remainder.
    levels = np.log(np.maximum(np.append(importance, 0), importance[tried].min()))
    shapes = np.exp(_TRENDS[:, None] * (levels - np.average(levels[:-1], weights=importance * tried)))
    errors = precision[tried] ** -0.5
    sizes = np.geomspace(errors.min() / 100, 10 * max(np.abs(slopes).max(), np.median(errors)), 120)
    variances = (sizes[:, None, None] ** 2 * shapes).reshape(-1, len(levels))
    prior, rest = variances[:, :-1], variances[:, -1]
    unexplained = 1 / (1 + prior * precision)
    weight = precision * unexplained
    beta_variance = 1 / (1 + weight @ guided**2)
    beta = beta_variance * (weight @ (guided * slopes))
    misses = slopes - beta[:, None] * guided
    evidence = np.log(unexplained).sum(1) + np.log(beta_variance) - (weight * misses**2).sum(1) - beta**2
    # The prior is flat in the size, not in its logarithm: noise that hides the slopes doesn't show them to be zero.
    chances = softmax(evidence / 2 + np.log(sizes).repeat(len(_TRENDS)))

    def moments(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return chances @ means, chances @ (variances + (means - chances @ means) ** 2)

    own, own_variance = moments(prior * weight * misses, prior * unexplained)
    share, share_variance = moments(beta, beta_variance)
    unchecked = chances @ unexplained * guided
    lever = guide - (guided - unchecked) @ directions.gradients
    variance = np.einsum("k,kp,kp->p", own_variance, directions.gradients, directions.gradients)
    variance += share_variance * lever**2 + chances @ rest * directions.remainder
    gradient = share * guide + own @ directions.gradients
    return Posterior(gradient, variance, share * guided + own, own_variance + share_variance * unchecked**2)
