"""The moments of coefficients over some weighted models.

Among thousands of columns a model has only a few, so coefficients are held in sparse matrices.
"""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.fits.refit import reported_covariance
from subsetreg.parallel import run_tasks
from subsetreg.results.standardising import standardised, standardising_factors
from subsetreg.spaces.space import Space

BATCH = 256  # models


class Moments(NamedTuple):
    """The covariance is `second` less the square of `shift`. A coefficient is 0 where it is absent."""

    mean: np.ndarray
    second: Any  # a dense or a sparse matrix
    shift: np.ndarray
    present: np.ndarray  # by coefficient, the weight of the models that have it
    dispersion: float

    @property
    def variances(self) -> np.ndarray:
        return self.second.diagonal() - self.shift**2

    def covariance(self) -> np.ndarray:
        second = self.second if isinstance(self.second, np.ndarray) else self.second.toarray()
        return second - np.outer(self.shift, self.shift)

    def variances_of(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the variance of each row's product with the coefficients at some places."""
        return (x @ self.second[places][:, places] * x).sum(axis=1) - (x @ self.shift[places]) ** 2


class Fits(NamedTuple):
    """The fits of an average's models."""

    moments: Moments
    coefs: Any  # sparse, by model and coefficient
    by_rank: Any  # sparse: the weighted variances, summed by the models' numbers of columns


def _sparse(shape: tuple[int, int], entries: list[tuple[Any, Any, np.ndarray]]) -> Any:
    """Add up blocks of values, each given with its rows and columns."""
    from scipy.sparse import csr_array

    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return csr_array((values, (rows, columns)), shape)


def fit_all(space: Space, masks: np.ndarray, weights: np.ndarray, beta: str | None = None) -> Fits:
    """Fit some models. Moments are taken about the heaviest, so that a large mean costs no digits."""
    from scipy.sparse import vstack

    model = space.model
    count = len(model.coef_labels)
    heaviest = space.columns(masks[weights.argmax()])
    origin_places = model.positions(heaviest)
    origin = np.zeros(count)
    origin[origin_places] = standardised(model, heaviest, beta)

    def fit(rows: np.ndarray) -> tuple[Any, ...]:
        coefs, variances, squares = [], [], []
        dispersion = 0.0
        for number, row in enumerate(rows):
            columns = space.columns(masks[row])
            estimate = model.fit(columns)
            own = model.positions(columns)
            factors = standardising_factors(model, estimate, beta)
            covariance = (
                weights[row] * reported_covariance(model, estimate) * np.outer(factors, factors)
            )
            coefs.append((np.full(len(own), number), own, estimate.coef * factors))
            variances.append((np.full(len(own), len(columns)), own, covariance.diagonal()))
            squares.append((own.repeat(len(own)), np.tile(own, len(own)), covariance.ravel()))
            dispersion += weights[row] * model.dispersion(columns)
        batch = _sparse((len(rows), count), coefs)
        repeated = np.arange(len(rows)).repeat(len(origin_places))
        places = np.tile(origin_places, len(rows))
        moves = batch - _sparse(batch.shape, [(repeated, places, origin[places])])
        second = _sparse((count, count), squares) + (moves.T * weights[rows]) @ moves
        by_rank = _sparse((min(model.nobs, len(space.candidate_of)) + 1, count), variances)
        return batch, second, weights[rows] @ moves, by_rank, dispersion

    batches = np.array_split(np.arange(len(masks)), len(masks) // BATCH + 1)
    parts = run_tasks(fit, batches, 1 if model.is_linear else None, None, "Fitting")
    batch_coefs, *sums = zip(*parts, strict=True)
    second, shift, by_rank, dispersion = (sum(terms[1:], terms[0]) for terms in sums)
    coefs = vstack(batch_coefs, format="csr")
    holders = np.bincount(coefs.indices, minlength=count)
    present = np.bincount(coefs.indices, weights.repeat(np.diff(coefs.indptr)), count)
    present[holders == len(masks)] = 1
    return Fits(
        Moments(weights @ coefs, second.tocsr(), shift, present, dispersion), coefs, by_rank
    )
