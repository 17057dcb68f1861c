"""Thin-plate regression splines (Wood 2003), and the columns of an additive model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subsetreg.design.matrix import Design
from subsetreg.linalg import column_lengths
from subsetreg.random.stream import RRandom
from subsetreg.storage import Stored

MOST_KNOTS = 2000

BASIS_SIZE = 10


def _cubic_sums(knots: np.ndarray, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from weights to sum(|x - knot|³ weight) / 12, which takes linear time.

    On either side of x the cube is a polynomial, so running sums of the knots' powers suffice.
    """
    below = np.searchsorted(knots, x)
    powers = np.array([np.ones_like(knots), knots, knots**2, knots**2 * knots])
    factors = np.array([x**2 * x, -3 * x**2, 3 * x, -np.ones_like(x)]) / 12
    sums = np.zeros((4, len(knots) + 1))
    left = sums[:, :-1] if x is knots else np.empty((4, len(x)))

    def apply(weights: np.ndarray) -> np.ndarray:
        np.add.accumulate(powers * weights.ravel(), axis=1, out=sums[:, 1:])
        if x is not knots:
            sums.take(below, axis=1, out=left, mode="clip")
        return 2 * np.einsum("ij,ij->j", factors, left) - sums[:, -1].dot(factors)

    return apply


def _leading_eigenpairs(knots: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return those of |knot - knot|³ / 12 that are largest in magnitude, in ascending order."""
    if len(knots) <= 100:
        values, vectors = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3 / 12)
    else:  # Lanczos, reorthogonalised in full. The eigenvalues fall as the fourth power of their rank.
        apply = _cubic_sums(knots, knots)
        steps = min(2 * count + 16, len(knots))
        basis, images = np.zeros((2, steps, len(knots)))
        vector = 1 + knots + np.cos(np.arange(len(knots)) ** 1.5)
        for step in range(steps):
            for _ in range(2):
                vector = vector - basis[:step].dot(vector).dot(basis[:step])
            basis[step] = vector / math.sqrt(vector.dot(vector))
            images[step] = vector = apply(basis[step])
        values, small = np.linalg.eigh(basis @ images.T)
        vectors = basis.T @ small
    kept = np.sort(np.argsort(np.abs(values))[-count:])
    return values[kept], vectors[:, kept]


class ThinPlate(Stored):
    """A smooth's basis and its penalty on curvature."""

    def __init__(self, x: np.ndarray, size: int) -> None:
        self.centre = float(x.mean())
        self.span = float(np.ptp(x))
        knots = np.unique((x - self.centre) / self.span)
        if len(knots) > MOST_KNOTS:
            knots = np.sort(knots[RRandom(1)._samples(len(knots), MOST_KNOTS, 1)[0]])
        values, vectors = _leading_eigenpairs(knots, size)
        lines = vectors.T @ np.column_stack([np.ones(len(knots)), knots])
        z = np.linalg.qr(lines, mode="complete")[0][:, :1:-1]
        self.knots = knots
        self.weights = vectors @ z
        self.transform = np.eye(size)

        raw = self(x)
        penalty = np.zeros((size, size))
        scale = np.sqrt(np.square(raw).mean(axis=0))
        raw = raw / scale
        penalty[:-2, :-2] = z.T * values @ z
        penalty /= scale * scale[:, None]
        penalty *= np.abs(raw).sum(axis=1).max() ** 2 / np.abs(penalty).sum(axis=0).max()
        centring = np.linalg.qr(raw.mean(axis=0)[:, None], mode="complete")[0][:, 1:]
        self.transform = centring / scale[:, None]
        self.penalty = centring.T @ penalty @ centring

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the basis at some values."""
        x = (x - self.centre) / self.span
        curves = map(_cubic_sums(self.knots, x), self.weights.T)
        return np.column_stack([*curves, np.ones(len(x)), x]) @ self.transform


def thin_plate(x: np.ndarray, size: int = BASIS_SIZE) -> ThinPlate | None:
    """Return a variable's smooth, no larger than its distinct values allow; None if a line is all."""
    size = min(size, len(np.unique(x - x.mean())))
    return ThinPlate(x, size) if size > 2 else None


@dataclass
class Block:
    """One term's columns, turned and scaled so that each has at most one, diagonal, penalty."""

    x: np.ndarray
    to_coef: np.ndarray  # from coefficients of x to those of the term's own columns
    centre: np.ndarray  # what was subtracted from its own columns
    roughness: np.ndarray  # each column's penalty, at a smoothing parameter of 1
    owner: np.ndarray  # which penalty that is, or -1
    own: np.ndarray  # the term's own columns, from which mgcv's starting values come
    diagonals: np.ndarray  # of its penalties, on its own columns


def parametric(x: np.ndarray, centred: bool) -> Block:
    centre = x.mean(axis=0) * centred
    lengths = column_lengths(x - centre)
    constant = lengths <= 1e-12 * column_lengths(x)
    count = x.shape[1]
    return Block(
        x=(x - centre) / lengths * ~constant,
        to_coef=np.diag(1 / lengths),
        centre=centre,
        roughness=np.zeros(count),
        owner=np.full(count, -1),
        own=x,
        diagonals=np.empty((0, count)),
    )


def smooth(basis: ThinPlate, x: np.ndarray, select: bool) -> Block:
    own = basis(x)
    values, vectors = np.linalg.eigh(basis.penalty)
    owner = np.zeros(len(values), int)
    diagonals = [basis.penalty.diagonal()]
    # The first is the straight line, which only `select` penalises.
    if select:
        values[0] = 1
        owner[0] = 1
        diagonals.append(vectors[:, 0] ** 2)
    else:
        values[0] = 0
        owner[0] = -1
    turned = own @ vectors
    lengths = column_lengths(turned)
    return Block(
        x=turned / lengths,
        to_coef=vectors / lengths,
        centre=np.zeros(len(values)),
        roughness=values.clip(0) / lengths**2,
        owner=owner,
        own=own,
        diagonals=np.array(diagonals),
    )


def term_blocks(
    design: Design, smooths: dict[int, ThinPlate], select: bool = False
) -> dict[int, Block]:
    """Return the block of each term, and under -1 that of any intercept."""
    blocks = {}
    assign = design.spec.assign
    for term in np.unique(assign).tolist():
        x = design.x[:, assign == term]
        centred = design.spec.intercept and term >= 0
        blocks[term] = (
            smooth(smooths[term], x[:, 0], select) if term in smooths else parametric(x, centred)
        )
    return blocks


class Columns:
    """Several blocks side by side. Penalties are numbered across them."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self.count = 0
        owners = []
        for block in blocks:
            owners.append(np.where(block.owner < 0, -1, block.owner + self.count))
            self.count += len(block.diagonals)
        self.owner = np.concatenate(owners)
        self.roughness = np.concatenate([block.roughness for block in blocks])

    @cached_property
    def x(self) -> np.ndarray:
        return np.hstack([block.x for block in self.blocks])

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Return mgcv's starting log smoothing parameters."""
        return first_guess([starting_terms(block, weights) for block in self.blocks])

    def to_coef(self, intercept: bool) -> np.ndarray:
        """Return the matrix that turns coefficients of `x` into those of the terms' own columns."""
        from scipy.linalg import block_diag

        matrix = block_diag(*(block.to_coef for block in self.blocks))
        if intercept:
            matrix[0] -= np.concatenate([block.centre for block in self.blocks]) @ matrix
        return matrix


def starting_terms(block: Block, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Balance each penalty against its columns. Return its log weight, and penalty over data by column."""
    if not len(block.diagonals):
        return np.empty(0), np.empty(0)
    squares = np.einsum("i,ij,ij->j", weights, block.own, block.own) + 1e-300
    touched = block.diagonals > 2.0 ** (-52 * 0.8) * block.diagonals.max(axis=1, keepdims=True)
    balance = touched @ squares / (block.diagonals * touched).sum(axis=1)
    return np.log(balance), (balance @ block.diagonals / squares)[touched.any(axis=0)]


def first_guess(terms: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Shift all log weights by decades, until the data keep a share just over 0.4 of the columns."""
    logs, ratios = (np.concatenate(part) for part in zip(*terms, strict=True))
    if not len(logs):
        return logs
    decades = np.arange(8, -9, -1)
    shares = (1 / (1 + 10.0 ** decades[:, None] * ratios)).sum(axis=1) / len(ratios)
    return logs + np.log(10) * decades[(shares >= 0.4).argmax()]
