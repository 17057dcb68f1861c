"""Proven lower bounds on the deviance of a fit's columns, and of every subset of them.

Take a fit with deviance D, and rows with scores s, curvatures V and decay rates k (see families/losses.py).
Suppose that changes V z make the scores s - V z orthogonal to the columns of a subset, and that
t = k |z| <= 1 in each row. By Fenchel's inequality, no coefficients of that subset give less than

    D + (a term linear in z) - sum(V z² chord(t)),    chord(t) = 2 ((1 - t) log(1 - t) + t) / t².

If z is the fit's own Newton step, the linear term is 0. That bounds the fit before it converges.

Now give each row a smaller curvature c V, with c chord(c k |z|) <= 1 and c k |z| <= 1 over some range
of z. Take the quadratic with these curvatures, and let z lead to its minimum on a subset. The changes
c V z qualify, and cost no more than the quadratic allows. So wherever z stays in range, least
squares on the quadratic bounds the deviance, with no further pass over the rows.

It does stay in range. Each subset's minimum is a projection, so by Thales' theorem all lie on one
sphere, whose diameter joins the minima with all the free columns and with none. A row's z varies
over that sphere by its radius times the root of the row's leverage.

A row's deviance is at least 0, so a bound on some rows bounds the whole. Rows that are separated
allow no change at all in their scores. They are set aside.
"""

import numpy as np

from subsetreg.families.losses import chord
from subsetreg.jit import compact, inlined, subroutine, twinned
from subsetreg.jit.elementwise import anywhere, each, highest, larger, smaller, summed, where
from subsetreg.jit.lanes import WIDTH, aligned, load, row, spread, store
from subsetreg.jit.structs import Flags, Floats, Ints, Matrix, Struct
from subsetreg.linalg import (
    BLOCK,
    add_scaled,
    cholesky,
    combine,
    copy,
    fill,
    inner,
    multiply_upper,
    solve,
    solve_upper,
    weighted_inner,
)
from subsetreg.search.terms.relaxation import Quadratic, inverse_row, measure
from subsetreg.solvers.glm_data import GlmData
from subsetreg.solvers.irls import Fit, evaluate, is_aliased, minimise, newton_step

SLACK = 1e-7  # Exceeds the relative rounding error of a bound.
HEALTHY = 1e-7  # The least share of its diagonal entry that a trusted pivot keeps.
DEPENDENT = 1e-11  # A pivot with a lower share is taken for lost, and then checked on the rows.
FLEEING = 0.7  # A row whose step times its decay rate exceeds this is taken for separated.

ROUNDING = 1e-13  # Times the sum of inflation factors, exceeds the quadratic's relative error.
WORST_INFLATION = 1e8  # A term with a column beyond this is collinear.
# A column that adds less than this to one that depends on it is no part of the dependence.
ALIASED_PART, SEPARATED_PART = 1e-12, 1e-9
FIRST = 1e100  # Times a prior, an importance above that of any Wald statistic.


@inlined
def decayed(z: float, decay_up: float, decay_down: float) -> float:
    """Return t for a row that moves by z."""
    return where(z > 0, z * decay_up, -z * decay_down)


@inlined
def lowered(data: GlmData, loss: float) -> float:
    """Allow for the rounding of a bound."""
    return loss - SLACK * abs(loss) - data.min_loss


@subroutine
def divergence(fit: Fit, z: np.ndarray) -> float:
    """Return sum(V z² chord(t)), or infinity if some t exceeds 1."""
    rows = fit.rows
    total = 0.0
    outside = 0
    for i in each(len(rows.curvature)):
        t = decayed(z[i], rows.decay_up[i], rows.decay_down[i])
        total += summed(rows.curvature[i] * z[i] * z[i] * chord(t))
        outside += summed((rows.curvature[i] > 0) & ~(t <= 1))
    fit.work += len(rows.curvature) / 2
    return np.inf if outside else total


@compact
def trace_step(fit: Fit) -> None:
    """Put in fit.move what the Newton step does to each row."""
    n = len(fit.move)
    fill(row(fit.move, 0), 0.0, n)
    combine(fit.x, fit.count, row(fit.step, 0), 1.0, row(fit.move, 0), n)
    fit.work += n * fit.count / 8


@compact
def _depends_on_earlier(fit: Fit, j: int) -> bool:
    """Check that a column with a lost pivot depends on earlier ones, in the rows not set aside."""
    n = len(fit.move)
    residual = row(fit.move, 0)
    slopes = row(fit.gradient, 0)
    copy(row(fit.x, j), residual, n)
    copy(row(fit.hessian, j), slopes, j)
    solve_upper(fit.hessian, j, slopes)
    for _ in range(2):  # A second pass restores what cancellation has cost.
        combine(fit.x, j, slopes, -1.0, residual, n)
        fit.work += n * j / 4
        if weighted_inner(residual, residual, row(fit.rows.weight, 0), n) < 1e-24:
            return True
        for c in range(j):
            slopes[c] = weighted_inner(residual, row(fit.x, c), row(fit.rows.curvature, 0), n)
        solve(fit.hessian, j, slopes)
    return False


@compact
def _is_trusted(fit: Fit) -> bool:
    if not fit.health > HEALTHY:
        return False
    for j in range(fit.count):
        lost = fit.hessian[j, j] == np.inf and not is_aliased(fit, j)
        if lost and not _depends_on_earlier(fit, j):
            return False
    return True


@subroutine
def _set_aside(fit: Fit, least_curvature: float) -> int:
    """Return no weight to rows that flee, or that are flat and fitted well. Count them."""
    rows = fit.rows
    count = 0
    for i in each(len(rows.weight)):
        flees = decayed(fit.move[i], rows.decay_up[i], rows.decay_down[i]) > FLEEING
        flat = larger(rows.curvature[i], abs(rows.score[i])) < least_curvature * rows.weight[i]
        count += summed((flees | flat) & (rows.weight[i] > 0))
        rows.weight[i] = where(flees | flat, 0.0, rows.weight[i])
    return count


@compact
def certify(data: GlmData, fit: Fit) -> float:
    """Return a bound on the deviance from a fit that need not have converged, or -inf.

    The fit is left without its separated rows, and with its step in fit.move.
    """
    if fit.loss == np.inf or fit.health == 0:
        return -np.inf
    for _ in range(4):
        trusted = _is_trusted(fit)
        trace_step(fit)
        if trusted:
            cost = divergence(fit, fit.move)
            if cost < np.inf:
                return lowered(data, fit.loss - cost)
        if data.halted or not _set_aside(fit, 0.0 if trusted else 1e-6):
            break
        fit.loss = evaluate(data, fit)
        newton_step(fit, DEPENDENT)
    return -np.inf


@compact
def converge(data: GlmData, fit: Fit) -> None:
    """Finish a fit, on all its rows, after `certify`."""
    copy(row(data.weight, 0), row(fit.rows.weight, 0), len(data.y))
    fit.loss = evaluate(data, fit)
    minimise(data, fit, True, 0.0, np.inf)


class Sphere(Struct):
    """How far the rows move among the quadratic's minima on subsets of the free columns."""

    axes: Matrix  # free columns, made orthonormal to all earlier ones, in terms of working columns
    effects: Floats  # the quadratic's minimum, in those orthonormal coordinates
    leverage: Floats  # by row, in the free columns
    gain: Floats  # by row, the move from the minimum with no free column to that with all
    allowed: Floats  # by row, the largest k |z| that its smaller curvature allows
    lean: float = 0.0  # the centre lies this many gains short of the minimum with all
    radius: float = 0.0


def new_sphere(fit: Fit) -> Sphere:
    leverage, gain, allowed = aligned(3, fit.x.shape[1])
    return Sphere(
        axes=np.zeros((len(fit.x) + BLOCK, len(fit.x))),
        effects=np.zeros(len(fit.x)),
        leverage=leverage,
        gain=gain,
        allowed=allowed,
    )


@compact
def find_effects(fit: Fit, effects: np.ndarray) -> None:
    """Return the quadratic's minimum in the coordinates where its Hessian is the identity."""
    minimum = row(fit.gradient, 0)
    copy(row(fit.beta, 0), minimum, fit.count)
    add_scaled(minimum, 1.0, row(fit.step, 0), fit.count)
    multiply_upper(fit.hessian, fit.count, minimum, row(effects, 0))


def _project_rows_by_numpy(fit: Fit, sphere: Sphere, first: int) -> None:
    k = fit.count
    coordinates = sphere.axes[first:k, :k] @ fit.x[:k]
    sphere.leverage[:] = np.square(coordinates).sum(axis=0)
    sphere.gain[:] = sphere.effects[first:k] @ coordinates


@twinned(_project_rows_by_numpy, subroutine)
def _project_rows(fit: Fit, sphere: Sphere, first: int) -> None:
    """Fill the leverages and gains, BLOCK axes at a time."""
    axes = sphere.axes
    k = fit.count
    x = row(fit.x, 0)
    stride = fit.x.shape[1]
    for start in range(0, len(fit.move), WIDTH):
        leverage = gain = spread(0.0)
        for r in range(first, k, BLOCK):
            a0 = a1 = a2 = a3 = spread(0.0)
            g0 = row(axes, r)
            g1 = row(axes, r + 1)
            g2 = row(axes, r + 2)
            g3 = row(axes, r + 3)
            for c in range(min(r + BLOCK, k)):
                column = load(x, c * stride + start)
                a0 = a0 + g0[c] * column
                a1 = a1 + g1[c] * column
                a2 = a2 + g2[c] * column
                a3 = a3 + g3[c] * column
            e = row(sphere.effects, r)
            leverage = leverage + a0 * a0 + a1 * a1 + a2 * a2 + a3 * a3
            gain = gain + e[0] * a0 + e[1] * a1 + e[2] * a2 + e[3] * a3
        store(row(sphere.leverage, 0), start, leverage)
        store(row(sphere.gain, 0), start, gain)


@compact
def _measure(fit: Fit, sphere: Sphere, first: int, slack: float) -> None:
    """Fill the sphere for the columns from `first` on, whose loss may rise by `slack`.

    A subset that raises the quadratic by more is bounded by a point on the way to it. So only the
    part of Thales' ball within that rise matters, and the least sphere about that part serves.
    """
    k = fit.count
    find_effects(fit, sphere.effects)
    fill(row(sphere.effects, k), 0.0, BLOCK)
    for r in range(first, k + BLOCK):
        axis = row(sphere.axes, r)
        fill(axis, 0.0, k)
        if r < k:
            axis[r] = 1.0
            solve_upper(fit.hessian, r + 1, axis)
    _project_rows(fit, sphere, first)
    whole = inner(row(sphere.effects, first), row(sphere.effects, first), k - first)
    sphere.lean = slack / whole if 2 * slack < whole else 0.5
    sphere.radius = np.sqrt(sphere.lean * (1 - sphere.lean) * whole)
    fit.work += (k - first + 2) * (k + first) * (len(fit.move) / 40 + k / 10)


@inlined
def _damping(t: float) -> float:
    """Return a share of a row's curvature that suits k |z| up to t. Any `reach` up to 1 is valid."""
    reach = t / larger(t, 1 + t * (1 / 3 + t / 12))
    return smaller(1 / chord(reach), reach / t)


@subroutine
def _damp(fit: Fit, sphere: Sphere) -> None:
    """Lower each row's curvature to suit its moves. The constants are by trial: any are valid."""
    rows = fit.rows
    n = len(fit.move)
    total = 0.0
    weight = 1e-300
    for i in each(n):
        centre = fit.move[i] - sphere.lean * sphere.gain[i]
        half = sphere.radius * np.sqrt(sphere.leverage[i])
        t = larger(rows.decay_up[i] * (half + centre), rows.decay_down[i] * (half - centre))
        sphere.allowed[i] = t
        total += summed(t * rows.curvature[i])
        weight += summed(rows.curvature[i])
    usual = total / weight
    for i in each(n):
        t = sphere.allowed[i]
        sphere.allowed[i] = t * (0.85 + 0.08 * larger(t, usual)) + 0.02
        rows.curvature[i] *= _damping(sphere.allowed[i])
    fit.work += 3 * n


@subroutine
def _safe_scale(fit: Fit, sphere: Sphere) -> float:
    """Return the largest share, up to 1, of the way to each subset that keeps every row in range."""
    rows = fit.rows
    worst = 1.0
    for i in each(len(fit.move)):
        curved = rows.curvature[i] > 0
        half = sphere.radius * np.sqrt(sphere.leverage[i])
        lean = sphere.lean * sphere.gain[i]
        room_up = sphere.allowed[i] - rows.decay_up[i] * fit.move[i]
        room_down = sphere.allowed[i] + rows.decay_down[i] * fit.move[i]
        if anywhere(curved & ~((room_up > 0) & (room_down > 0) & (half < np.inf))):
            return 0.0
        up = rows.decay_up[i] * (half - lean) / room_up
        down = rows.decay_down[i] * (half + lean) / room_down
        worst = max(worst, highest(where(curved, larger(up, down), 0.0)))
    fit.work += 3 * len(fit.move)
    return 1 / worst


@compact
def bound_by_quadratic(data: GlmData, fit: Fit, sphere: Sphere, first: int, cutoff: float) -> float:
    """Turn a certified fit into a quadratic that bounds subsets of its columns from `first` on.

    Return its efficiency e, which is 0 on failure. If a subset raises the quadratic by W, its
    deviance is above `cutoff`, or at least loss - decrement + e W.
    """
    if data.linear:
        return 1.0
    beyond = cutoff + 2 * (SLACK * abs(cutoff) + data.min_loss)
    lost = fit.lost
    _measure(fit, sphere, first, beyond - fit.loss + fit.decrement)
    _damp(fit, sphere)
    newton_step(fit, DEPENDENT)
    if fit.lost != lost or not fit.health > HEALTHY or (lost and not _is_trusted(fit)):
        return 0.0
    trace_step(fit)
    _measure(fit, sphere, first, beyond - fit.loss + fit.decrement)
    s = _safe_scale(fit, sphere)
    # Going a share s of the way gains (2s - s²) W. On a smaller sphere, a subset past the slack S
    # gains only 2s sqrt(S W) - s² S. That is concave in W, and reaches S where W = S / e.
    return s * (2 - s) if sphere.lean == 0.5 else (2 * s / (1 + s * s)) ** 2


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
def _mark_collinear(q: Quadratic, root: Root, first: int, j: int, lost: int, least: float) -> None:
    """Mark as collinear free term j with each earlier one that its lost column depends on."""
    coordinates = row(root.factor, (first + lost, first))
    for other in range(j):
        for c in range(q.begin[other], q.begin[other + 1]):
            slope = inner(row(root.inverse, c), coordinates, lost)
            if slope * slope > least * least * inverse_row(q, 0, c)[c]:
                q.collinear[other] = q.collinear[j] = True


@inlined
def _find_collinear(fit: Fit, root: Root, q: Quadratic, first: int) -> float:
    """Mark the collinear terms. Return the sum of the inflation factors of the others' columns."""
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
                _mark_collinear(q, root, first, j, c, ALIASED_PART * scale)
            else:  # It separates some rows, which its Wald statistic does not show.
                _mark_collinear(q, root, first, j, c, SEPARATED_PART * scale)
                q.collinear[j] = True
                q.hint[j] = FIRST * q.terms.prior[q.term[j]]
        if inflation < WORST_INFLATION:
            total += inflation
        else:
            q.collinear[j] = True
    return total


@compact
def relax(fit: Fit, root: Root, q: Quadratic, efficiency: float) -> float:
    """Fill level 0 from a fit whose last columns are the free ones. Return its rounding error."""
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
    inflation = _find_collinear(fit, root, q, first)
    measure(q, 0)

    # A collinear term is decided early, and before any term of little account.
    whole = inner(row(root.effects, first), row(root.effects, first), m)
    usual = min(whole, q.cutoff[0] - q.lower_bound) / m
    for j in range(q.count):
        if q.collinear[j]:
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
