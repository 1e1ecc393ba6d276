"""Leave a saddle point along negative curvature, which Lanczos's method finds on the face.

The curvature only proposes a direction. Values along it decide, so a saddle of higher order is
left too, and an error in the curvature cannot reject a minimiser.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ippg.arrays import Array, any_of, largest, length_of
from ippg.hessians.curvature import Curvature
from ippg.problem.point import Point
from ippg.solver.optimality.descent import Descent
from ippg.solver.optimality.face import Face, active_face
from ippg.solver.optimality.gain import Gain
from ippg.solver.optimality.probes import Probes
from ippg.solver.optimality.symmetry import Suspects
from ippg.solver.state import Multipliers

#: A curvature within this share of the greatest one is none.
_FLAT = 1e-3
#: The least curvature has been found once its residual is this share of it.
_CONVERGED = 0.1
#: Lengths of a step in the variables' scales: along negative curvature, and where there is none.
_LENGTHS, _FLAT_LENGTHS = (0.5, 0.1, 0.02, 3e-3, 4.0, 100.0), (0.5, 0.05)
#: A step also breaks any symmetry that its direction keeps, by this share.
_SCATTER = 0.01
#: Where a direction runs into bounds, it is sought again with those held, this often in all.
_MOST_ROUNDS = 3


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
    held = y_bounds != 0
    for _ in range(_MOST_ROUNDS):
        face = _face(descent, held, probes.length * scales * inward * suspects.variables, metric)
        seed = rng.standard_normal(x.size) * scales
        seed = np.where(suspects.slack_bounds, np.abs(seed) * inward, seed)
        seed = suspects.without_common_moves(seed)
        found = _least_curvature(probes, face, product, seed, min(most_steps, suspects.dimension))
        if found is None or found[0] > _FLAT:
            return None
        curvature, direction = found
        direction = direction / largest(np.abs(direction) / scales)
        outward = suspects.slack_bounds * direction * inward / scales
        direction = direction * (-1.0 if outward.sum() < 0 else 1.0)
        lengths = _LENGTHS if curvature < -_FLAT else _FLAT_LENGTHS
        lower = descent.first_lower(_moves(direction, lengths), curvature >= -_FLAT)
        if lower is not None:
            return lower
        blocked = suspects.slack_bounds & ~held & (direction * inward < 0)
        if curvature >= -_FLAT or not any_of(blocked):
            break
        held = held | blocked
    return None


def _moves(direction: Array, lengths: tuple[float, ...]) -> Iterator[Array]:
    for length in lengths:
        yield length * direction
        yield -length * direction


def _metric(probes: Probes, gain: Gain) -> Array:
    """A positive diagonal that g's own curvature, if it is negative, does not outweigh."""
    scales, subgradient, term = gain.scales, probes.multipliers.subgradient, probes.problem.term
    energy = probes.residual.terms.dot(scales.variables) + scales.variation or scales.value or 1.0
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
    """With the Lagrangian's Hessian, just far enough inside for a probe in any direction."""
    if (exact := probes.exact_hessian) is not None:
        return lambda direction: exact @ direction
    centre, room, base = probes.point.x, np.zeros(scales.size), None

    def product(direction: Array) -> Array:
        nonlocal centre, room, base
        if base is None:
            moves = probes.multipliers.y_bounds == 0
            centre, room = probes.segment(probes.length * scales * moves) or (centre, room)
            has_moved = any_of(centre != probes.point.x)
            base = probes.gradient(centre) if has_moved else probes.base_gradient
        t = 1 / np.float64(largest(np.abs(direction)[room > 0] / room[room > 0]))
        if not t < np.inf:
            return np.full(direction.size, np.nan)
        return (probes.gradient(probes.clipped(centre + t * direction * (room > 0))) - base) / t

    return product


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
        if values[0] < -_CONVERGED * max(values[-1], 1.0):
            break
    if not values.size:
        return None
    direction = vectors[:, 0].dot(directions) + _SCATTER * directions[0]
    return values[0] / max(largest(np.abs(values)), _FLAT), direction
