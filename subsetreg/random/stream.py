"""RRandom, which checks arguments and runs the kernels, and the global stream."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from subsetreg.arguments import choice, flag, is_number, require_memory, shown, whole_number
from subsetreg.random.generators import (
    WORDS,
    fill_binomial,
    fill_by_rejection,
    fill_by_rounding,
    fill_gamma,
    fill_normal,
    fill_poisson,
    fill_uniform,
    fill_weighted,
    seeded_state,
    state_of,
    take_from_pool,
)
from subsetreg.storage import Stored

_LARGEST_SEED = 2**31 - 1
_MOST_TRIALS = 2**31 - 2  # R changes algorithm above this.
_LARGEST_MEAN = 1e15  # Counts near it are still exact as floats.
_LARGEST_POPULATION = 4_500_000_000_000_000
_LARGEST_POOL = 10**7  # Above this, R draws up to half of a population by discarding repeats.


class RRandom(Stored):
    """A stream of random numbers equal to R's after ``set.seed(seed)``.

    It follows R's default generators, Mersenne-Twister and Inversion. Parameters may be vectors,
    which are recycled as in R. A copy or a pickle continues independently from the same position.
    Give each thread its own stream.

    Parameters
    ----------
    seed : int
        Any seed that R accepts: at most 2147483647 in size.
    sample_kind : {"Rejection", "Rounding"}
        How `sample` draws. "Rounding" gives the results of R before version 3.6.

    Attributes
    ----------
    sample_kind : str
        As given.

    Examples
    --------
    >>> stream = sr.RRandom(42)
    >>> stream.runif(2).round(4)
    array([0.9148, 0.9371])
    """

    def __init__(self, seed: int, sample_kind: str = "Rejection") -> None:
        seed = whole_number(seed, "seed", -_LARGEST_SEED, _LARGEST_SEED)
        self.sample_kind = choice(sample_kind, "sample_kind", ("Rejection", "Rounding"))
        self._twister = seeded_state(seed)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        # Even a shallow copy owns its words, and can write to them.
        return super()._from_state({**state, "_twister": np.array(state["_twister"], np.uint32)})

    def __repr__(self) -> str:
        return f"<RRandom, sample_kind={self.sample_kind!r}>"

    def runif(self, n: int, min: ArrayLike = 0, max: ArrayLike = 1) -> np.ndarray:
        """Draw from the uniform distribution.

        Parameters
        ----------
        n : int
            Number of draws.
        min, max : float or array-like
            Ends of the range.

        Returns
        -------
        ndarray of float, of shape (n,)

        Examples
        --------
        >>> sr.RRandom(1).runif(3, max=10).round(3)
        array([2.655, 3.721, 5.729])
        """
        lows = _parameter(min, "min")
        highs = _parameter(max, "max")
        _require_ordered(lows, highs, _count(n, "n"))
        return self._draw(fill_uniform, n, np.float64, min=lows, max=highs)

    def rnorm(self, n: int, mean: ArrayLike = 0, sd: ArrayLike = 1) -> np.ndarray:
        """Draw from the normal distribution.

        Parameters
        ----------
        n : int
            Number of draws.
        mean, sd : float or array-like
            Mean and standard deviation.

        Returns
        -------
        ndarray of float, of shape (n,)

        Examples
        --------
        >>> sr.RRandom(1).rnorm(3).round(4)
        array([-0.6265,  0.1836, -0.8356])
        """
        means = _parameter(mean, "mean")
        sds = _parameter(sd, "sd", 0)
        return self._draw(fill_normal, n, np.float64, mean=means, sd=sds)

    def rbinom(self, n: int, size: ArrayLike, prob: ArrayLike) -> np.ndarray:
        """Draw from the binomial distribution.

        Parameters
        ----------
        n : int
            Number of draws.
        size : int or array-like
            Number of trials, below 2147483647. Where the variance exceeds about 3e7, R's draws
            are too dispersed (by 8% at the largest size); these are not, and so differ from R's.
        prob : float or array-like
            Probability of success in each trial.

        Returns
        -------
        ndarray of int, of shape (n,)

        Examples
        --------
        >>> sr.RRandom(1).rbinom(5, 10, 0.5)
        array([4, 4, 5, 7, 4])
        """
        sizes = _parameter(size, "size", 0, _MOST_TRIALS)
        _require(sizes == np.floor(sizes), sizes, "size", "whole numbers")
        probs = _parameter(prob, "prob", 0, 1)
        return self._draw(fill_binomial, n, np.int64, size=sizes, prob=probs)

    def rpois(self, n: int, lambda_: ArrayLike) -> np.ndarray:
        """Draw from the Poisson distribution.

        Parameters
        ----------
        n : int
            Number of draws.
        lambda_ : float or array-like
            Mean, at most 1e15.

        Returns
        -------
        ndarray of int, of shape (n,)

        Examples
        --------
        >>> sr.RRandom(1).rpois(5, 3)
        array([2, 2, 3, 5, 2])
        """
        means = _parameter(lambda_, "lambda_", 0, _LARGEST_MEAN)
        return self._draw(fill_poisson, n, np.int64, lambda_=means)

    def rgamma(
        self, n: int, shape: ArrayLike, rate: ArrayLike = 1, scale: ArrayLike | None = None
    ) -> np.ndarray:
        """Draw from the gamma distribution, whose mean is shape times scale.

        Parameters
        ----------
        n : int
            Number of draws.
        shape : float or array-like
            Shape parameter.
        rate, scale : float or array-like
            Give at most one of them: scale is 1 / rate.

        Returns
        -------
        ndarray of float, of shape (n,)

        Examples
        --------
        >>> sr.RRandom(1).rgamma(3, 2).round(4)
        array([0.8309, 3.5708, 3.4632])
        """
        shapes = _parameter(shape, "shape", 0)
        if scale is None:
            rates = _parameter(rate, "rate")
            _require(rates >= np.finfo(float).tiny, rates, "rate", "positive numbers")
            return self._draw(fill_gamma, n, np.float64, shape=shapes, rate=1 / rates)
        if not (is_number(rate) and rate == 1):
            raise ValueError(
                f"rate is {shown(rate)} and scale is {shown(scale)}. Give only one: scale is 1/rate."
            )
        scales = _parameter(scale, "scale", 0)
        return self._draw(fill_gamma, n, np.float64, shape=shapes, scale=scales)

    def sample(
        self,
        x: int | ArrayLike,
        size: int | None = None,
        replace: bool = False,
        prob: ArrayLike | None = None,
    ) -> np.ndarray:
        """Draw items from a population.

        Parameters
        ----------
        x : int or array-like of shape (m,)
            The population. A number means 1 to x; a sequence, even of one number, means its items.
        size : int, optional
            Number of draws. By default, as many as the population has items.
        replace : bool
            Whether an item can be drawn again.
        prob : array-like of shape (m,), optional
            Weights, which need not add up to 1. With tied weights, or with replacement among over
            200 items, the draws have the right distribution but may differ from R's.

        Returns
        -------
        ndarray of shape (size,)

        Examples
        --------
        >>> sr.RRandom(1).sample(10)
        array([ 9,  4,  7,  1,  2,  5,  3, 10,  6,  8])
        >>> sr.RRandom(1, sample_kind="Rounding").sample(10, 3)
        array([3, 4, 5])
        """
        n, items = _population(x)
        size = _count(n, "x") if size is None else _count(size, "size")
        replace = flag(replace, "replace")
        if n == 0 and size > 0:
            raise ValueError(f"x is empty, but size is {size}. Give x at least one item.")
        if size > n and not replace:
            raise ValueError(
                f"size is {size}, which is larger than the population of {n}. "
                "Lower size, or pass replace=True."
            )
        if prob is not None:
            positions = self._weighted(_weights(prob, n, size, replace), size, replace)
        elif replace:
            positions = self._positions(n, size, 1, step=0)[0]
        else:
            positions = self._samples(n, size, 1)[0]
        if items is not None:
            return items[positions]
        positions += 1
        return positions

    def _samples(self, n: int, size: int, count: int) -> np.ndarray:
        """Return `count` successive draws of sample(n, size) as rows, counted from 0."""
        n = whole_number(n, "n", 0, _LARGEST_POPULATION)
        size = whole_number(size, "size", 0, n)
        count = whole_number(count, "count", 0)
        pooled = n <= _LARGEST_POOL or size > n / 2
        require_memory(
            8 * size * count + (8 * n if pooled else 100 * size),
            f"{count:,} sample(s) of size {size:,}",
            "Ask for fewer draws.",
        )
        if not pooled:
            rows = [self._distinct(n, size) for _ in range(count)]
            return np.array(rows, np.int64).reshape(count, size)
        positions = self._positions(n, size, count, step=1)
        take_from_pool(positions, np.empty(n, np.int64))
        return positions

    def _positions(self, n: int, size: int, count: int, step: int) -> np.ndarray:
        """Return `count` rows of `size` draws, of which the i-th is below n - step * i."""
        out = np.empty((count, size), np.int64)
        rounding = self.sample_kind == "Rounding"
        fill = fill_by_rounding if rounding else fill_by_rejection
        fill(self._twister, out, n, step)
        return out

    def _distinct(self, n: int, size: int) -> list[int]:
        """Draw below n, discarding repeats, until there are `size` positions."""
        seen: dict[int, None] = {}
        while missing := size - len(seen):
            seen.update(dict.fromkeys(self._positions(n, missing, 1, step=0)[0].tolist()))
        return list(seen)

    def _weighted(self, weights: np.ndarray, size: int, replace: bool) -> np.ndarray:
        order = np.argsort(-weights, kind="stable")
        leaves = 1 << (weights.size - 1).bit_length()
        tree = np.zeros(2 * leaves)
        ranks = np.empty(size, np.int64)
        tree[leaves : leaves + weights.size] = weights[order]
        fill_weighted(self._twister, ranks, tree, replace)
        return order[ranks]

    def _draw(
        self, fill: Callable[..., None], n: int, dtype: type, **parameters: np.ndarray
    ) -> np.ndarray:
        out: np.ndarray = np.empty(_count(n, "n"), dtype)
        for argument, values in parameters.items():
            if out.size and not values.size:
                raise ValueError(f"{argument} is empty, but n is {n}. Give at least one value.")
        fill(self._twister, out, *parameters.values())
        return out


def _count(value: Any, argument: str) -> int:
    count = whole_number(value, argument, 0)
    require_memory(8 * count, f"{argument}={count:,}", "Ask for fewer draws.")
    return count


def _require(holds: np.ndarray, values: np.ndarray, argument: str, wanted: str) -> None:
    if not holds.all():
        culprit = shown(values[np.argmin(holds)])
        raise ValueError(f"{argument} must hold only {wanted}, but holds {culprit}.")


def _parameter(
    value: Any, argument: str, least: float = -math.inf, most: float = math.inf
) -> np.ndarray:
    """Check for finite numbers in a range, and copy them to a vector in R's order, by columns."""
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        values = given.astype(float).flatten("F")
    except (TypeError, ValueError, OverflowError):
        raise TypeError(
            f"{argument} must be a number or a vector of numbers, but is {shown(value)}."
        ) from None
    wanted = "finite numbers"
    if least > -math.inf:
        wanted += f" from {least} to {most:.10g}" if most < math.inf else f" of at least {least}"
    _require(np.isfinite(values) & (least <= values) & (values <= most), values, argument, wanted)
    return values


def _require_ordered(lows: np.ndarray, highs: np.ndarray, n: int) -> None:
    """Check each pair of ends that n uniform draws would recycle."""
    draws = np.arange(min(n, math.lcm(lows.size, highs.size)))
    lows = lows[draws % lows.size]
    highs = highs[draws % highs.size]
    if (reversed_ := np.flatnonzero(lows > highs)).size:
        low = lows[reversed_[0]]
        high = highs[reversed_[0]]
        raise ValueError(f"min must be at most max, but min is {low} where max is {high}.")


def _population(x: Any) -> tuple[int, np.ndarray | None]:
    """Return the number of items, and the items unless they are 1 to x."""
    if is_number(x):
        return whole_number(x, "x", 1, _LARGEST_POPULATION), None
    try:
        items = np.asarray(x)
        if items.ndim == 1:
            return items.size, items
    except ValueError:  # The rows have unequal lengths.
        pass
    raise TypeError(f"x must be a whole number or a one-dimensional sequence, but is {shown(x)}.")


def _weights(prob: Any, n: int, size: int, replace: bool) -> np.ndarray:
    """Check the weights of a sample, and scale them so that their sum cannot overflow."""
    weights = _parameter(prob, "prob", 0)
    if weights.size != n:
        raise ValueError(f"prob has {weights.size} values, but x has {n} items. Give one for each.")
    if not weights.any():
        raise ValueError(f"prob must hold a positive value, but is {shown(prob)}.")
    weights /= weights.max()
    if not replace and (possible := np.count_nonzero(weights)) < size:
        raise ValueError(
            f"size is {size}, but prob is positive for only {possible} of the items. "
            "Lower size, or pass replace=True."
        )
    return weights


_global: RRandom | None = None


def set_seed(seed: int, sample_kind: str | None = None) -> RRandom:
    """Restart the stream that functions use when they are given no `rng`, like R's ``set.seed``.

    Parameters
    ----------
    seed : int
        Any seed that R accepts: at most 2147483647 in size.
    sample_kind : {"Rejection", "Rounding"}, optional
        "Rounding" samples as R did before version 3.6. The default is "Rejection": unlike in R,
        an earlier call's choice is not kept.

    Returns
    -------
    RRandom
        The new global stream. Drawing from it advances it for every function.

    Examples
    --------
    >>> sr.set_seed(123).sample(5)
    array([3, 2, 5, 4, 1])
    """
    global _global
    _global = RRandom(seed, "Rejection" if sample_kind is None else sample_kind)
    return _global


def as_stream(rng: int | RRandom | np.random.Generator | None) -> RRandom:
    """Return the stream that an `rng` argument stands for. None means the global one."""
    global _global
    if rng is None:
        if _global is None:
            _global = as_stream(np.random.default_rng())
        return _global
    if isinstance(rng, RRandom):
        return rng
    if isinstance(rng, np.random.Generator):
        state = state_of(rng.integers(2**32, size=WORDS, dtype=np.uint32))
        return RRandom._from_state({"sample_kind": "Rejection", "_twister": state})
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        return RRandom(whole_number(rng, "rng", -_LARGEST_SEED, _LARGEST_SEED))
    raise TypeError(
        "rng must be None, an integer seed, an RRandom or a numpy.random.Generator, "
        f"but is {shown(rng)}."
    )


def seeds(rng: Any, count: int) -> list[int]:
    """Draw a 64-bit seed for each task, so that none depends on where or when it runs."""
    halves = (as_stream(rng).runif(2 * count) * 2**32).reshape(count, 2)
    return [int(high) << 32 | int(low) for high, low in halves]
