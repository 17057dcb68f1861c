"""The genetic algorithm of Cadima, Cerdeira and Minhoto (2004).

Subsets are measured in batches, by the pivots of branching.py, or afresh where those cannot be trusted.
"""

from typing import Any, NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import WIDTH, aligned, below, row, spread, store
from subsetreg.parallel import check_cancelled
from subsetreg.search.spectral.branching import (
    ADD,
    Stack,
    is_rv,
    lanes,
    pivot_on,
    put,
    reduced,
    rise,
    rows,
    weights,
)
from subsetreg.search.spectral.criteria import (
    HOTELLING,
    ROY,
    RV,
    WILKS,
    SpectralLoss,
    measure,
    quality,
)
from subsetreg.search.spectral.heuristics import (
    Position,
    between,
    improve_by_swaps,
    new_position,
    refactor,
    shuffle,
    uniform,
)
from subsetreg.search.tree import swap

HEALTHY = 1e-5  # The least pivot that is trusted.


def new_batch(target: SpectralLoss, size: int) -> Stack:
    """Make room for the lower triangles of WIDTH subsets, packed by rows and interleaved."""
    entries = size * (size + 1) // 2
    matrices = tuple(aligned(1, entries * WIDTH) for _ in range(2 + (target.kind == RV)))
    return Stack(matrices, matrices, np.zeros(WIDTH), np.zeros((0, 0)), target.kind == WILKS)


@inlined
def place(i: int, k: int) -> int:
    """Return where the lanes of entry (i, k) begin, for k <= i."""
    return (i * (i + 1) // 2 + k) * WIDTH


@inlined
def gather(target: SpectralLoss, batch: Stack, lane: int, subset: Any, size: int) -> None:
    """Copy a subset's blocks into a lane."""
    matrices = rows(batch.matrices, 0)
    for i in range(size):
        a = row(target.e if target.kind == HOTELLING else target.s, subset[i])
        g = row(target.m, subset[i])
        for k in range(i + 1):
            at = place(i, k) + lane
            variable = subset[k]
            matrices[0][at] = a[variable]
            matrices[1][at] = g[variable]
            if is_rv(batch):
                matrices[2][at] = 0.0


@inlined
def eliminate(batch: Stack, size: int, tolval: float) -> None:
    """Add the variables one by one. Fill batch.loss, with infinity where it is not to be trusted.

    With a unit diagonal, the ratio of the extreme eigenvalues exceeds determinant / (3 size).
    """
    matrices = rows(batch.matrices, 0)
    loss = spread(1.0 if batch.wilks else 0.0)
    determinant = spread(1.0)
    for m in range(size - 1, -1, -1):
        own = lanes(matrices, place(m, m))
        loss = loss + (loss if batch.wilks else spread(1.0)) * rise(batch, own, ADD)
        least = own[0] - own[1] if batch.wilks else own[0]
        determinant = below(HEALTHY, least, determinant * own[0], 0.0)
        pivot = pivot_on(batch, own, ADD)
        for i in range(m):
            w = weights(batch, pivot, lanes(matrices, place(m, i)))
            for k in range(i + 1):
                edge = lanes(matrices, place(m, k))
                entry = reduced(batch, w, edge, lanes(matrices, place(i, k)))
                put(batch, matrices, place(i, k), entry)
    store(row(batch.loss, 0), 0, below(3 * size * tolval, determinant, loss, np.inf))


@kernel
def measure_all(
    target: SpectralLoss, batch: Stack, subsets: np.ndarray, scratch: np.ndarray, losses: np.ndarray
) -> None:
    """Fill `losses` with those of the rows of `subsets`."""
    count, size = subsets.shape
    for start in range(0, count, WIDTH):
        used = min(WIDTH, count - start)
        if target.kind != ROY:
            for lane in range(used):
                gather(target, batch, lane, row(subsets, start + lane), size)
            eliminate(batch, size, target.tolval)
        for lane in range(used):
            loss = batch.loss[lane]
            if target.kind == ROY or not loss < np.inf:
                loss = measure(target, subsets[start + lane], size, scratch, size < 0)
            losses[start + lane] = loss


class Breeding(NamedTuple):
    """The algorithm's settings."""

    generations: int
    mutation: float  # a child's chance of local improvement
    clones: int  # copies beyond which a child is replaced at random


class Population(NamedTuple):
    """The parents, and after them the children."""

    masks: np.ndarray  # bytes, since `row` cannot point at booleans
    losses: np.ndarray
    keys: np.ndarray  # the sum of the members' codes, and so equal for equal subsets
    members: np.ndarray  # of the rows that are yet to be measured
    codes: np.ndarray  # by variable
    weights: np.ndarray  # the parents' cumulative qualities
    places: np.ndarray  # scratch for `adopt`
    parents: int


@inlined
def enter(position: Position, population: Population, at: int) -> None:
    """Put the position's subset in a row."""
    mask = row(population.masks, at)
    members = row(population.members, at)
    key = 0
    for j in range(population.masks.shape[1]):
        mask[j] = 0
    for i in range(position.size):
        members[i] = variable = row(position.variables, 0)[i]
        mask[variable] = 1
        key += row(population.codes, 0)[variable]
    population.keys[at] = key


@inlined
def adopt(position: Position, population: Population, at: int, start: int) -> int:
    """Move the variables of a row, from `start` on, up to there. Return where they end."""
    mask = row(population.masks, at)
    variables = row(position.variables, 0)
    places = row(population.places, 0)
    count = 0
    for i in range(start, len(position.variables)):  # A branch here could not be predicted.
        places[count] = i
        count += mask[variables[i]] != 0
    for i in range(count):
        swap(variables, start + i, places[i])
    return start + count


@inlined
def are_apart(population: Population, a: int, b: int) -> bool:
    """Return whether two subsets are at least two swaps apart."""
    left = row(population.masks, a)
    right = row(population.masks, b)
    differences = 0
    for j in range(population.masks.shape[1]):
        differences += left[j] != right[j]
    return differences >= 4


@inlined
def choose_parent(position: Position, population: Population) -> int:
    """Draw a parent in proportion to its quality."""
    low = 0
    high = population.parents - 1
    point = uniform(position) * population.weights[high]
    while low < high:
        middle = (low + high) // 2
        is_beyond = population.weights[middle] <= point
        low = middle + 1 if is_beyond else low
        high = high if is_beyond else middle
    return low


@inlined
def choose_mate(position: Position, population: Population, parent: int) -> int:
    """Draw uniformly among the subsets far enough from a parent, or return -1 if there are none."""
    for _ in range(16):
        drawn = between(position, 0, population.parents)
        if are_apart(population, parent, drawn):
            return drawn
    mate = -1
    seen = 0
    for other in range(population.parents):
        if are_apart(population, parent, other):
            seen += 1
            mate = other if uniform(position) * seen < 1 else mate
    return mate


@inlined
def conceive(position: Position, population: Population, a: int, b: int, child: int) -> None:
    """Keep the shared variables, take one more from each parent, and fill up from both."""
    variables = position.variables
    masks = population.masks
    for j in range(masks.shape[1]):
        row(masks, child)[j] = row(masks, a)[j] & row(masks, b)[j]
    shared = adopt(position, population, child, position.fixed)
    middle = adopt(position, population, a, shared)
    end = adopt(position, population, b, middle)
    swap(variables, shared, between(position, shared, middle))
    swap(variables, shared + 1, between(position, middle, end))
    for i in range(shared + 2, position.size):
        swap(variables, i, between(position, i, end))


@kernel
def _found(position: Position, population: Population, given: bool) -> None:
    for at in range(population.parents):
        if given:
            adopt(position, population, at, position.fixed)
        else:
            shuffle(position)
        enter(position, population, at)


@kernel
def _breed(
    target: SpectralLoss, position: Position, population: Population, breeding: Breeding
) -> int:
    """Add one generation's children, unmeasured, and return the number of rows then in use."""
    count = population.parents
    used = population.parents
    total = 0.0
    for at in range(count):
        loss = population.losses[at]
        merit = quality(target, loss, position.size) if loss < np.inf else 0.0
        total += max(merit, 0.0) + 1e-300
        population.weights[at] = total
    for _ in range(count // 2):
        parent = choose_parent(position, population)
        mate = choose_mate(position, population, parent)
        if mate < 0:
            continue
        conceive(position, population, parent, mate, used)
        enter(position, population, used)
        keys = row(population.keys, 0)
        copies = 0
        for other in range(used):
            copies += keys[other] == keys[used]
        if copies > breeding.clones:
            shuffle(position)
            enter(position, population, used)
        if uniform(position) < breeding.mutation:
            refactor(target, position)
            changed = True
            while changed:
                changed = improve_by_swaps(target, position)
            enter(position, population, used)
        used += 1
    return used


def evolve(
    target: SpectralLoss,
    state: np.ndarray,
    size: int,
    seed: int,
    count: int,
    breeding: Breeding,
    start: np.ndarray | None,
) -> np.ndarray:
    """Return the masks of the last population, best first."""
    position = new_position(target, state, size, seed)
    room = count + count // 2
    population = Population(
        masks=np.zeros((room, len(state)), np.uint8),
        losses=np.zeros(room),
        keys=np.zeros(room, np.int64),
        members=np.zeros((room, size), np.int64),
        codes=(np.abs(np.sin(np.arange(len(state)) + 1.0)) * 2.0**40).astype(np.int64),
        weights=np.zeros(count),
        places=np.zeros(len(state), np.int64),
        parents=count,
    )
    batch = new_batch(target, size)

    def select(new: slice) -> None:
        """Measure the new rows, and make the best of all the parents."""
        measure_all(
            target, batch, population.members[new], position.scratch, population.losses[new]
        )
        survivors = population.losses[: new.stop].argsort(kind="stable")[:count]
        for array in (population.masks, population.losses, population.keys):
            array[:count] = array.take(survivors, axis=0)

    if start is not None:
        population.masks[:count] = start
    _found(position, population, start is not None)
    select(slice(0, count))
    for _ in range(breeding.generations):
        check_cancelled()
        used = _breed(target, position, population, breeding)
        if used == count:
            break
        select(slice(count, used))
    return population.masks[:count].astype(bool)
