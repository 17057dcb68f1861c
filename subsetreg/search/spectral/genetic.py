"""The genetic algorithm."""

from typing import NamedTuple

import numpy as np

from subsetreg.jit import inlined, kernel
from subsetreg.jit.lanes import row
from subsetreg.parallel import check_cancelled
from subsetreg.search.spectral.batches import measure_all, new_batch
from subsetreg.search.spectral.criteria import Objective, quality
from subsetreg.search.spectral.heuristics import climb, new_position, shuffle
from subsetreg.search.spectral.swaps import Position, between, refactor, uniform
from subsetreg.search.tree import swap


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
    """Move the variables of a row, from `start` on, up to there. Give where they end."""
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
    """Tell whether two subsets are at least two swaps apart."""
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
    """Draw uniformly among the subsets far enough from a parent, or give -1 if there are none."""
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
    target: Objective, position: Position, population: Population, breeding: Breeding
) -> int:
    """Add one generation's children, unmeasured, and give the number of rows then in use."""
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
                changed = climb(target, position)
            enter(position, population, used)
        used += 1
    return used


def evolve(
    target: Objective,
    state: np.ndarray,
    size: int,
    seed: int,
    count: int,
    breeding: Breeding,
    start: np.ndarray | None,
) -> np.ndarray:
    """Give the masks of the last population, best first."""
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
