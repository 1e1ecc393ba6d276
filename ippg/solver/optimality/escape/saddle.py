"""Leave a saddle point along negative curvature, which Lanczos's method finds on the face.

The curvature only proposes a direction. Values along it decide, so a saddle of higher order is
left too, and an error in the curvature cannot reject a minimiser.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from ippg.arrays import EPS, Array, any_of, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.optimality.escape.descent import Descent
from ippg.solver.optimality.escape.symmetry import Suspects
from ippg.solver.optimality.face import Face, active_face
from ippg.solver.optimality.gain import Gain
from ippg.solver.optimality.probes import Probes
from ippg.solver.state import Multipliers

#: A curvature within this share of the greatest one is none.
_FLAT = 1e-3
#: The least curvature has been found once its residual is this share of it.
_CONVERGED = 0.4
#: A negative curvature of this share of the greatest one is good enough to follow.
_CLEARLY_NEGATIVE = 0.1
#: The first step, in the variables' scales, the factor between two steps, and how many are tried.
_FIRST, _RATIO, _MOST_STEPS = 0.5, 6.0, 10
#: A step also breaks any symmetry that its direction keeps, by this share.
_SCATTER = 0.01
#: Where a direction runs into bounds, it is sought again with those held, this often in all.
_MOST_ROUNDS = 3
#: Each active limit costs a product with the Jacobian of a spectral prox. This many are dear.
_MANY_NORMALS = 100


def below_saddle(probes: Probes, gain: Gain, suspects: Suspects, most_steps: int) -> Point | None:
    """A clearly lower point, or None if no more than `most_steps` products show the way to one."""
    problem, x, scales = probes.problem, probes.point.x, gain.scales.variables
    y, subgradient, y_bounds = probes.multipliers
    y, y_bounds = y * ~suspects.slack_rows, y_bounds * ~suspects.slack_bounds
    probes = Probes(
        probes.criteria,
        probes.point,
        probes.g,
        Multipliers(y, subgradient, y_bounds),
        probes.strict,
    )
    descent, rng = Descent(probes, scales, gain.allowed), np.random.default_rng(0)
    inward = np.where(x >= problem.ub, -1.0, 1.0)
    metric, product = _metric(probes, gain), _hessian_products(probes, scales)
    held, flat = y_bounds != 0, max(_FLAT, 10 * probes.length)  # a probe feels the third derivative
    for _ in range(_MOST_ROUNDS):
        face = _face(descent, held, probes.length * scales * inward * suspects.variables, metric)
        seed = rng.standard_normal(x.size) * scales
        seed = np.where(suspects.slack_bounds, np.abs(seed) * inward, seed)
        seed = suspects.without_common_moves(seed)
        steps = min(most_steps, suspects.dimension)
        if face.normals.shape[0] > _MANY_NORMALS and problem.term and problem.term.spectral:
            # A wider face is far cheaper to factor, and has any descent that this one has.
            wide = face._replace(active=face.active[:0], normals=face.normals[:0])
            stiffened = partial(_with_diagonal, product, metric * (y_bounds != 0))
            found = _least_curvature(probes, wide, stiffened, seed, steps)
            if found is None or found[0] > flat:
                return None
        found = _least_curvature(probes, face, product, seed, steps)
        if found is None or found[0] > flat:
            return None
        curvature, direction = found
        direction = direction / largest(np.abs(direction) / scales)
        outward = suspects.slack_bounds * direction * inward / scales
        direction = direction * (-1.0 if outward.sum() < 0 else 1.0)
        is_flat = curvature >= -flat
        lower = _along_flat(descent, direction) if is_flat else _along_negative(descent, direction)
        if lower is not None:
            return lower
        blocked = suspects.slack_bounds & ~held & (direction * inward < 0)
        if is_flat or not any_of(blocked):
            break
        held = held | blocked
    return None


def _along_negative(descent: Descent, direction: Array) -> Point | None:
    """Ever shorter steps until they change nothing, and then ever longer ones until they do."""
    powers = np.arange(_MOST_STEPS)
    shorter = _both_ways(direction * length for length in _FIRST / _RATIO**powers)
    longer = _both_ways(direction * length for length in _FIRST * _RATIO ** powers[1:])
    lower = descent.first_lower(shorter, until=descent.is_level)
    if lower is None and descent.is_level(descent.rise(_FIRST * direction)[0]):
        lower = descent.first_lower(longer, until=lambda rise: not descent.is_level(rise))
    return lower


def _along_flat(descent: Descent, direction: Array) -> Point | None:
    """A product of several variables falls one way or the other, or once one of them is turned."""
    turned = direction.copy()
    turned[np.abs(direction / descent.scales).argmax()] *= -1
    moves = [*_both_ways([_FIRST * direction, _FIRST / 10 * direction])]
    if np.count_nonzero(direction) > 1:
        moves.append(_FIRST * turned)
    return descent.first_lower(moves, until=descent.is_level)


def _both_ways(moves: Iterable[Array]) -> Iterator[Array]:
    for move in moves:
        yield move
        yield -move


def _metric(probes: Probes, gain: Gain) -> Array:
    """A positive diagonal that g's own curvature, if it is negative, does not outweigh."""
    scales, subgradient, term = gain.scales, probes.multipliers.subgradient, probes.problem.term
    energy = probes.residual.terms.dot(scales.variables) + scales.variation
    energy = energy if energy > EPS * probes.fall else probes.fall or scales.value or 1.0
    metric = gain.diagonal + energy / scales.variables.size / scales.variables**2
    if term is not None and not term.convex and any_of(probes.point.x):
        metric = metric + 2 * length_of(subgradient) / length_of(probes.point.x)
    return metric


def _face(descent: Descent, held: Array, nudge: Array, metric: Array) -> Face:
    """The prox is linearised after a nudge, which frees what it held without force."""
    probes, point, subgradient = descent.probes, descent.probes.point, descent.probes.multipliers[1]
    if descent.term is not None:
        x, subgradient = descent.prox_output(nudge)
        point = Point(x, point.f, point.c, point.gradient, point.jacobian)
    return active_face(probes.problem, point, Multipliers(probes.y, subgradient, held), metric)


def _hessian_products(probes: Probes, scales: Array) -> Callable[[Array], Array]:
    """With the Lagrangian's Hessian. Nothing is evaluated before the first is asked for."""
    moves = probes.multipliers.y_bounds == 0
    prepared = cache(lambda: probes.curvature_within(probes.length * scales * moves))

    def product(direction: Array) -> Array:
        room, change_over = prepared()
        t = 1 / np.float64(largest(np.abs(direction)[room > 0] / room[room > 0]))
        if not t < np.inf:
            return np.full(direction.size, np.nan)
        return change_over(t * direction * (room > 0)) / t

    return product


def _with_diagonal(product: Callable[[Array], Array], diagonal: Array, direction: Array) -> Array:
    return product(direction) + diagonal * direction


def _least_curvature(
    probes: Probes, face: Face, product: Callable[[Array], Array], seed: Array, most_steps: int
) -> tuple[float, Array] | None:
    """Its share of the greatest one, and its direction.

    Each direction d on the face is kept with its image (metric + g's curvature) @ d.
    """
    metric, unmoved = face.diagonal, np.zeros(face.normals.shape[0])
    if (solve := face.factor(Curvature(metric))) is None:
        return None
    directions, images, products = (np.zeros((0, seed.size)) for _ in range(3))
    values, vectors, pull, size = np.zeros(0), np.zeros((0, 0)), metric * seed, 0.0
    for _ in range(most_steps):
        size = pull.dot(pull / metric)
        for _ in range(2):  # twice is enough to keep them orthogonal
            pull = pull - directions.dot(pull).dot(images)
            direction, y = solve(pull, unmoved)
            pull = pull - face.normals.T.dot(y) if y.size else pull
        norm = direction.dot(pull)
        if not norm > 1e-10 * size:
            break
        residual = np.sqrt(norm) * abs(vectors[-1, 0]) if values.size else np.inf
        if values.size > 1 and residual < _CONVERGED * values[0]:
            break
        direction, image = direction / np.sqrt(norm), pull / np.sqrt(norm)
        pull = product(direction)
        if not length_of(pull) < np.inf:
            break
        if probes.problem.term is not None:
            pull = pull + image - metric * direction
        directions, images, products = (
            np.vstack(pair) for pair in ((directions, direction), (images, image), (products, pull))
        )
        projected = directions.dot(products.T)
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        if values[0] < -_CLEARLY_NEGATIVE * max(values[-1], 1.0):
            break
    if not values.size:
        return None
    direction = vectors[:, 0].dot(directions) + _SCATTER * directions[0]
    return values[0] / max(largest(np.abs(values)), 1.0), direction
