"""The genetic algorithm."""

from typing import NamedTuple

import numpy as np

from subsetreg.criteria.spectral import Objective, measure, quality
from subsetreg.jit import kernel, subroutine
from subsetreg.parallel import check_cancelled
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

    masks: np.ndarray
    losses: np.ndarray
    keys: np.ndarray  # equal for equal subsets
    weights: np.ndarray  # the parents' cumulative qualities
    parents: int


@subroutine
def enter(target: Objective, position: Position, population: Population, at: int) -> None:
    """Put the position's subset in a row."""
    mask = population.masks[at]
    key = 0.0
    for j in range(population.masks.shape[1]):
        mask[j] = False
    for i in range(position.size):
        mask[position.variables[i]] = True
        key += np.floor(abs(np.sin(position.variables[i] + 1.0)) * 2.0**40)
    population.keys[at] = key
    population.losses[at] = measure(
        target, position.variables, position.size, position.scratch, at < 0
    )


@subroutine
def adopt(position: Position, mask: np.ndarray, start: int) -> int:
    """Move the variables of a mask, from `start` on, up to there. Give where they end."""
    for i in range(start, len(position.variables)):
        if mask[position.variables[i]]:
            swap(position.variables, start, i)
            start += 1
    return start


@subroutine
def are_apart(population: Population, a: int, b: int) -> bool:
    """Tell whether two subsets are at least two swaps apart."""
    left = population.masks[a]
    right = population.masks[b]
    differences = 0
    for j in range(population.masks.shape[1]):
        differences += left[j] != right[j]
    return differences >= 4


@subroutine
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


@subroutine
def conceive(position: Position, population: Population, a: int, b: int, child: np.ndarray) -> None:
    """Keep the shared variables, take one more from each parent, and fill up from both."""
    variables = position.variables
    masks = population.masks
    for j in range(len(child)):
        child[j] = masks[a, j] and masks[b, j]
    shared = adopt(position, child, position.fixed)
    middle = adopt(position, masks[a], shared)
    end = adopt(position, masks[b], middle)
    swap(variables, shared, between(position, shared, middle))
    swap(variables, shared + 1, between(position, middle, end))
    for i in range(shared + 2, position.size):
        swap(variables, i, between(position, i, end))


@kernel
def _found(target: Objective, position: Position, population: Population, given: bool) -> None:
    for at in range(population.parents):
        if given:
            adopt(position, population.masks[at], position.fixed)
        else:
            shuffle(position)
        enter(target, position, population, at)


@kernel
def _breed(
    target: Objective, position: Position, population: Population, breeding: Breeding
) -> int:
    """Add one generation's children, and give the number of rows then in use."""
    count = population.parents
    used = population.parents
    total = 0.0
    for at in range(count):
        loss = population.losses[at]
        total += (
            max(quality(target, loss, position.size), 0.0) + 1e-300 if loss < np.inf else 1e-300
        )
        population.weights[at] = total
    for _ in range(count // 2):
        point = uniform(position) * total
        parent = 0
        high = count - 1
        while parent < high:
            middle = (parent + high) // 2
            parent, high = (
                (middle + 1, high) if population.weights[middle] <= point else (parent, middle)
            )
        mate = choose_mate(position, population, parent)
        if mate < 0:
            continue
        conceive(position, population, parent, mate, population.masks[used])
        enter(target, position, population, used)
        copies = 0
        for other in range(used):
            copies += population.keys[other] == population.keys[used]
        if copies > breeding.clones:
            shuffle(position)
            enter(target, position, population, used)
        if uniform(position) < breeding.mutation:
            refactor(target, position)
            changed = True
            while changed:
                changed = climb(target, position)
            enter(target, position, population, used)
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
    rows = count + count // 2
    population = Population(
        np.zeros((rows, len(state)), bool), np.zeros(rows), np.zeros(rows), np.zeros(count), count
    )
    if start is not None:
        population.masks[:count] = start
    _found(target, position, population, start is not None)
    for generation in range(breeding.generations + 1):
        check_cancelled()
        used = _breed(target, position, population, breeding) if generation else count
        survivors = np.argsort(population.losses[:used], kind="stable")[:count]
        for array in population[:3]:
            array[:count] = array[survivors]
        if generation and used == count:
            break
    return population.masks[:count]
