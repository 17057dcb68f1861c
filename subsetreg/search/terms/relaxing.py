"""Turns a node's fit into the quadratic on which its subsets are explored, and starts their fits."""

import numpy as np

from subsetreg.jit import compact, inlined
from subsetreg.jit.lanes import WIDTH, row
from subsetreg.jit.structs import Flags, Floats, Ints, Matrix, Struct
from subsetreg.search.dense import add_scaled, cholesky, copy, fill, inner, multiply_upper, solve
from subsetreg.search.terms.bounds import find_effects
from subsetreg.search.terms.relaxation import Quadratic, inverse_row, measure
from subsetreg.solvers.irls import Fit, is_aliased

ROUNDING = 1e-13  # Times the sum of inflation factors, exceeds the quadratic's relative error.
WORST_INFLATION = 1e8  # A term with a column beyond this is tangled.
# A column that adds less than this to one that depends on it is no part of the dependence.
ALIASED_PART, SEPARATED_PART = 1e-12, 1e-9
FIRST = 1e100  # Times a prior, an importance above that of any Wald statistic.


class Root(Struct):
    """A triangular factor of a fit's Hessian, in the data's own columns."""

    factor: Matrix  # with 0 for a lost pivot
    inverse: Matrix  # row c is column c of the inverse of the free columns' block
    effects: Floats  # the quadratic's minimum, times the factor's transpose
    coefficients: Floats  # the fit, by column of the data
    held: Flags  # by column of the data, scratch
    kept: Ints  # scratch, as are the rest
    vector: Floats
    products: Matrix


def new_root(fit: Fit, columns: int) -> Root:
    room = len(fit.x)
    return Root(
        factor=np.zeros((room, room)),
        inverse=np.zeros((room, room)),
        effects=np.zeros(room),
        coefficients=np.zeros(columns),
        held=np.zeros(columns, bool),
        kept=np.zeros(room, np.int64),
        vector=np.zeros(room),
        products=np.zeros((room, room)),
    )


@inlined
def _fill_factor(fit: Fit, root: Root) -> None:
    coordinates = row(root.vector, 0)
    for c in range(fit.count):
        copy(row(fit.basis, c), coordinates, c + 1)
        if is_aliased(fit, c):
            coordinates[c] = 0.0
        multiply_upper(fit.hessian, c + 1, coordinates, row(root.factor, c))


@inlined
def _fill_inverse(root: Root, first: int, m: int) -> None:
    for c in range(m):
        own = row(root.inverse, c)
        fill(own, 0.0, c)
        for r in range(c, m):
            pivot = root.factor[first + r, first + r]
            known = inner(
                row(root.inverse, (c, c)), row(root.factor, (first + r, first + c)), r - c
            )
            own[r] = ((r == c) - known) / pivot if pivot != 0 else 0.0


@inlined
def _tangle_with(q: Quadratic, root: Root, first: int, j: int, lost: int, least: float) -> None:
    """Tangle free term j with each earlier one that its lost column depends on."""
    coordinates = row(root.factor, (first + lost, first))
    for other in range(j):
        for c in range(q.begin[other], q.begin[other + 1]):
            slope = inner(row(root.inverse, c), coordinates, lost)
            if slope * slope > least * least * inverse_row(q, 0, c)[c]:
                q.tangled[other] = q.tangled[j] = True


@inlined
def _find_tangles(fit: Fit, root: Root, q: Quadratic, first: int) -> float:
    """Mark the tangled terms. Give the sum of the inflation factors of the others' columns."""
    total = 1 / fit.health
    scale = np.sqrt(root.factor[0, 0] ** 2 + 1e-300)
    start = 0 if fit.plain else first  # A basis has taken out the fixed columns without loss.
    for j in range(q.count):
        inflation = 0.0
        for c in range(q.begin[j], q.begin[j + 1]):
            own = row(root.factor, (first + c, start))
            if root.factor[first + c, first + c] != 0:
                inflation += inverse_row(q, 0, c)[c] * inner(own, own, first + c + 1 - start)
            elif is_aliased(fit, first + c):
                _tangle_with(q, root, first, j, c, ALIASED_PART * scale)
            else:  # It separates some rows, which its Wald statistic does not show.
                _tangle_with(q, root, first, j, c, SEPARATED_PART * scale)
                q.tangled[j] = True
                q.hint[j] = FIRST * q.terms.prior[q.term[j]]
        if inflation < WORST_INFLATION:
            total += inflation
        else:
            q.tangled[j] = True
    return total


@compact
def relax(fit: Fit, root: Root, q: Quadratic, efficiency: float) -> float:
    """Fill level 0 from a fit whose last columns are the free ones. Give its rounding error."""
    m = q.begin[q.count]
    first = fit.count - m
    q.stride = (m + WIDTH - 1) // WIDTH * WIDTH
    find_effects(fit, root.effects)
    _fill_factor(fit, root)
    _fill_inverse(root, first, m)
    fill(row(q.coef, 0), 0.0, q.stride)
    for c in range(m):
        own = row(root.inverse, (c, c))
        q.coef[0, c] = inner(own, row(root.effects, first + c), m - c)
        fill(inverse_row(q, 0, c), 0.0, q.stride)
        for d in range(c + 1):
            entry = inner(own, row(root.inverse, (d, c)), m - c) / efficiency
            inverse_row(q, 0, c)[d] = inverse_row(q, 0, d)[c] = entry
        if own[0] == 0:
            inverse_row(q, 0, c)[c] = 1.0
    inflation = _find_tangles(fit, root, q, first)
    measure(q, 0)

    # A tangled term is decided early, and before any term of little account.
    whole = inner(row(root.effects, first), row(root.effects, first), m)
    usual = min(whole, q.beat[0] - q.floor) / m
    for j in range(q.count):
        if q.tangled[j]:
            q.hint[j] += 3 * q.wald[0, j] + usual
    q.work += m * m * (10 + m / 10) + fit.count**2 * (1 if fit.plain else fit.count / 20)
    return ROUNDING * inflation * whole


@compact
def project(fit: Fit, root: Root, start: np.ndarray) -> None:
    """Start a fit of the `held` columns: move the others' part of this fit onto them."""
    lacking, change = row(root.effects, 0), row(root.vector, 0)
    fill(lacking, 0.0, fit.count)
    count = 0
    for c in range(fit.count):
        if root.held[fit.columns[c]]:
            root.kept[count] = c
            count += 1
        else:
            add_scaled(lacking, root.coefficients[fit.columns[c]], row(root.factor, c), c + 1)
    for a in range(count):
        own = row(root.factor, root.kept[a])
        change[a] = inner(own, lacking, root.kept[a] + 1)
        for b in range(a + 1):
            root.products[a, b] = inner(own, row(root.factor, root.kept[b]), root.kept[b] + 1)
    cholesky(root.products, count, 1e-9)
    solve(root.products, count, change)
    fill(row(start, 0), 0.0, len(start))
    for a in range(count):
        column = fit.columns[root.kept[a]]
        start[column] = root.coefficients[column] + change[a]
    fit.work += count * count * (8 + count / 10)
