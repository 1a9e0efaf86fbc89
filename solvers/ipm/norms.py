"""The constraints on a move, for each norm: it stays in the support, and its length bounds its norm.

A move is a column w = (length, coordinates). Its constraints are  G w + s = h,  with s in a cone, and in this order:

    length <= the greatest length
    coordinates <= the room above the sample
    -coordinates <= the room below it
    norm(coordinates) <= length,    in one row or several, with h = 0

Its Newton matrix is  M = G'W G + curvature * e_0 e_0',  with W the cone's scaling, and the curvature that of the
transport cost in the length. For each norm, M has an inverse in closed form.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from .cones import Cone, Orthant, ProductCone, dot

# Barrier weights, where an epigraph constraint has 1. With 1 each, the coordinates' rows would crowd out all others.
_NORM_WEIGHT = 1.5
_ALL_COORDINATES_WEIGHT = 2.0
_MAX_COORDINATE_WEIGHT = 0.3


class MoveInverse(NamedTuple):
    """M^-1 = diag(0, diagonal) - downdate * (0, axis)(0, axis)' + ray_weight * ray ray',  with ray = (1, tilt * axis).

    The last term can be huge, and in this form its rounding errors stay on the ray, where they do no harm.
    """

    diagonal: Array
    axis: Array
    downdate: Array | float
    tilt: Array | float
    ray_weight: Array
    sum_row: Array | None = None
    """For norm 1, s / z of the row that bounds the coordinates' sum. There the diagonal can be huge too."""

    def solve(self, rhs: Array) -> Array:
        projection = dot(self.axis, rhs[1:])
        dw = np.empty_like(rhs)
        dw[0] = self.ray_weight * (rhs[0] + self.tilt * projection)
        along = self.tilt * dw[0] - self.downdate * projection
        dw[1:] = self.diagonal * rhs[1:] + along * self.axis
        if self.sum_row is not None:
            # One step of refinement: but for rounding, this residual is zero.
            residual = dw[1:].sum(axis=0) - dw[0] + along * self.sum_row
            dw[1:] -= residual * self.downdate * self.axis
        return dw


class MoveConstraints(ABC):
    def __init__(self, columns: int) -> None:
        self.size = columns
        """The number of coordinates."""
        self.box_rows = 2 * self.size + 1
        """The number of rows before the norm's."""
        self._coordinate_weight = min(_MAX_COORDINATE_WEIGHT, _ALL_COORDINATES_WEIGHT / max(self.size, 1))
        norm_weights, norm_degree = self._norm_weights()
        self.barrier_weights = np.append(np.full(self.box_rows, self._coordinate_weight), norm_weights)[:, None]
        """On the central path, each row's product of s and z is this multiple of the move's mu."""
        self.degree = self.box_rows * self._coordinate_weight + norm_degree
        """There s'z is this multiple of it."""

    def slopes_in_coordinates(self, slopes: Array) -> Array:
        """From a score's slope in each column."""
        return slopes

    def steps_in_columns(self, coordinates: Array) -> Array:
        return coordinates

    def room_in_coordinates(self, above: Array, below: Array) -> tuple[Array, Array]:
        return above, below

    def interior_point(self, above: Array, below: Array, length: Array) -> Array:
        """Coordinates that are well inside the room, and well within the length."""
        limit = length / (2 * self._norm_of_ones())
        return (np.minimum(above, 2 * limit) - np.minimum(below, 2 * limit)) / 2

    def G(self, w: Array) -> Array:
        """G @ w."""
        return np.concatenate([w, -w[1:], *self._norm_rows(w)])

    def GT(self, z: Array) -> Array:
        """G.T @ z."""
        product = z[: self.size + 1].copy()
        product[1:] -= z[self.size + 1 : self.box_rows]
        self._add_norm_transpose(z[self.box_rows :], product)
        return product

    @abstractmethod
    def factorise(self, s: Array, z: Array, curvature: Array | float) -> tuple[Cone, MoveInverse]: ...

    def _box_scalings(self, cone: Orthant, curvature: Array | float) -> tuple[Array, Array]:
        """The diagonal of M without the norm's rows: for the length, and for the coordinates."""
        above = cone.scaling[1 : self.size + 1]
        below = cone.scaling[self.size + 1 : self.box_rows]
        return cone.scaling[0] + curvature, above + below

    @abstractmethod
    def _norm_weights(self) -> tuple[Array, float]:
        """The barrier weights of the norm's rows, and their degree."""

    @abstractmethod
    def _norm_of_ones(self) -> float:
        """The norm of a move whose coordinates are all one."""

    @abstractmethod
    def _norm_rows(self, w: Array) -> list[Array]:
        """The norm's rows of G @ w."""

    @abstractmethod
    def _add_norm_transpose(self, z: Array, product: Array) -> None:
        """Adds their part of G.T @ z."""


class OneNorm(MoveConstraints):
    """Each column has two coordinates, for moving up and for moving down, and the length bounds their sum."""

    def __init__(self, columns: int) -> None:
        super().__init__(2 * columns)

    def slopes_in_coordinates(self, slopes: Array) -> Array:
        return np.concatenate([slopes, -slopes])

    def steps_in_columns(self, coordinates: Array) -> Array:
        return coordinates[: self.size // 2] - coordinates[self.size // 2 :]

    def room_in_coordinates(self, above: Array, below: Array) -> tuple[Array, Array]:
        return np.concatenate([above, below]), np.zeros((self.size, above.shape[1]))

    def factorise(self, s: Array, z: Array, curvature: Array | float) -> tuple[Cone, MoveInverse]:
        cone = Orthant(s, z)
        length_scaling, box_scaling = self._box_scalings(cone, curvature)
        sum_row = 1 / cone.scaling[self.box_rows]
        diagonal = 1 / box_scaling
        total = diagonal.sum(axis=0) + sum_row
        ray_weight = total / (1 + length_scaling * total)
        return cone, MoveInverse(diagonal, diagonal, 1 / total, 1 / total, ray_weight, sum_row)

    def _norm_weights(self) -> tuple[Array, float]:
        return np.full(1, _NORM_WEIGHT), _NORM_WEIGHT

    def _norm_of_ones(self) -> float:
        return self.size

    def _norm_rows(self, w: Array) -> list[Array]:
        return [w[1:].sum(axis=0, keepdims=True) - w[0]]

    def _add_norm_transpose(self, z: Array, product: Array) -> None:
        product[0] -= z[0]
        product[1:] += z[0]


class InfinityNorm(MoveConstraints):
    """The length bounds each coordinate, and then the negative of each."""

    def factorise(self, s: Array, z: Array, curvature: Array | float) -> tuple[Cone, MoveInverse]:
        cone = Orthant(s, z)
        length_scaling, box_scaling = self._box_scalings(cone, curvature)
        up = cone.scaling[self.box_rows : self.box_rows + self.size]
        down = cone.scaling[self.box_rows + self.size :]
        diagonal = 1 / (box_scaling + up + down)
        pivot = length_scaling + dot(diagonal, box_scaling * (up + down) + 4 * up * down)
        return cone, MoveInverse(diagonal, (up - down) * diagonal, 0.0, 1.0, 1 / pivot)

    def _norm_weights(self) -> tuple[Array, float]:
        return np.full(2 * self.size, self._coordinate_weight), 2 * self.size * self._coordinate_weight

    def _norm_of_ones(self) -> float:
        return 1.0

    def _norm_rows(self, w: Array) -> list[Array]:
        return [w[1:] - w[0], -w[1:] - w[0]]

    def _add_norm_transpose(self, z: Array, product: Array) -> None:
        product[0] -= z.sum(axis=0)
        product[1:] += z[: self.size] - z[self.size :]


class TwoNorm(MoveConstraints):
    """The move itself lies in a second-order cone."""

    def factorise(self, s: Array, z: Array, curvature: Array | float) -> tuple[Cone, MoveInverse]:
        cone = ProductCone(s, z, self.box_rows)
        length_scaling, box_scaling = self._box_scalings(cone.orthant, curvature)
        scaling, axis = cone.soc.scaling, cone.soc.axis
        diagonal = 1 / (box_scaling + scaling)
        squares = 2 * scaling * axis[1:] ** 2 * diagonal
        # Written as a sum of positive terms, for near the cone's boundary the plain determinant cancels.
        determinant = scaling + length_scaling + dot(squares, box_scaling + length_scaling)
        total = 1 + squares.sum(axis=0)
        downdate = 2 * scaling / total
        return cone, MoveInverse(diagonal, axis[1:] * diagonal, downdate, -downdate * axis[0], total / determinant)

    def _norm_weights(self) -> tuple[Array, float]:
        return np.full(self.size + 1, _NORM_WEIGHT), _NORM_WEIGHT

    def _norm_of_ones(self) -> float:
        return self.size**0.5

    def _norm_rows(self, w: Array) -> list[Array]:
        return [-w]

    def _add_norm_transpose(self, z: Array, product: Array) -> None:
        product -= z


NORMS: dict[float, type[MoveConstraints]] = {1: OneNorm, 2: TwoNorm, np.inf: InfinityNorm}
