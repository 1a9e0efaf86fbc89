"""The conic constraints on a move: it stays in the support, and its length bounds its norm.

A move is a column w = (length, coordinates). Its constraints are  G w + s = h,  with s in a cone, and in this order:

    length <= the greatest length
    coordinates <= the room above the sample
    -coordinates <= the room below it
    norm(coordinates) <= length,    in one row or several, with h = 0

The cone is an orthant, and for the 2-norm also a second-order cone. It holds s and its dual variable z, in one column
for each move. Its Nesterov-Todd scaling is the symmetric matrix W with W s = z, which for an orthant is diag(z / s).
With it, Newton's equation (5) of kkt.py becomes

    z + dz + W ds = q,    where  q = mu * reciprocal() + second_order(ds_affine, dz_affine).

A move's Newton matrix is then  M = G'W G + curvature * e_0 e_0',  with the curvature of the transport cost in the
length. For each norm, M has an inverse in closed form.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from ...common.arrays import Array

# Barrier weights, where an epigraph constraint has 1. With 1 each, the coordinates' rows would crowd out all others.
_NORM_WEIGHT = 1.5
_ALL_COORDINATES_WEIGHT = 2.0
_MAX_COORDINATE_WEIGHT = 0.3


class Cone(Protocol):
    def scale(self, ds: Array) -> Array:
        """W ds."""
        ...

    def reciprocal(self) -> Array:
        """The inverse of s, in the cone's Jordan algebra."""
        ...

    def second_order(self, ds: Array, dz: Array) -> Array:
        """Mehrotra's correction to q, from an affine direction: one with q = 0."""
        ...

    def inverse_alpha(self, ds: Array, dz: Array) -> Array:
        """For each column 1 / alpha_max, at which s or z reaches the boundary. If neither does, it is at most zero."""
        ...


class Orthant:
    """Every entry is positive."""

    def __init__(self, s: Array, z: Array) -> None:
        self._s, self._z = s, z
        self.scaling = z / s

    def scale(self, ds: Array) -> Array:
        return self.scaling * ds

    def reciprocal(self) -> Array:
        return 1 / self._s

    def second_order(self, ds: Array, dz: Array) -> Array:
        return -ds * dz / self._s

    def inverse_alpha(self, ds: Array, dz: Array) -> Array:
        return -np.minimum(ds / self._s, dz / self._z).min(axis=0, initial=0.0)


class SecondOrderCone:
    """The first entry exceeds the 2-norm of the others.

    With J = diag(1, -1, ..., -1) and |s| = sqrt(s'J s), the scaling is  W = scaling * (2 axis axis' - J),  where
    scaling = |z| / |s|, and the axis is the multiple of  z / |z| + J s / |s|  with |axis| = 1.
    """

    def __init__(self, s: Array, z: Array) -> None:
        self._s, self._z = s, z
        self._s_norm = np.sqrt(_j_dot(s, s))
        self._z_norm = np.sqrt(_j_dot(z, z))
        unit_s, unit_z = s / self._s_norm, z / self._z_norm
        self.axis = (unit_z + _j_times(unit_s)) / np.sqrt(2 + 2 * dot(unit_s, unit_z))
        self.scaling = self._z_norm / self._s_norm

    def scale(self, ds: Array) -> Array:
        return self.scaling * (2 * dot(self.axis, ds) * self.axis - _j_times(ds))

    def reciprocal(self) -> Array:
        return _j_times(self._s) / self._s_norm**2

    def second_order(self, ds: Array, dz: Array) -> Array:
        """W^(1/2) u, for the u with  (W^(1/2) s) o u = -(W^(1/2) ds) o (W^(-1/2) dz)  in the Jordan product o."""
        scaled_s = self._scale_by_root(self._s)
        scaled_ds = self._scale_by_root(ds)
        minus_scaled_dz = scaled_s + scaled_ds  # As z + dz + W ds = 0.
        product = scaled_ds[0] * minus_scaled_dz + minus_scaled_dz[0] * scaled_ds
        product[0] = dot(scaled_ds, minus_scaled_dz)
        first = _j_dot(scaled_s, product) / (self._s_norm * self._z_norm)
        u = (product - first * scaled_s) / scaled_s[0]
        u[0] = first
        return self._scale_by_root(u)

    def inverse_alpha(self, ds: Array, dz: Array) -> Array:
        return np.maximum(_inverse_alpha(self._s, ds, self._s_norm), _inverse_alpha(self._z, dz, self._z_norm))

    def _scale_by_root(self, u: Array) -> Array:
        """W^(1/2) u."""
        along = dot(self.axis, u)
        image = u + (along + u[0]) / (1 + self.axis[0]) * self.axis
        image[0] = along
        return np.sqrt(self.scaling) * image


class ProductCone:
    """An orthant in the first `split` rows, and a second-order cone in the rest."""

    def __init__(self, s: Array, z: Array, split: int) -> None:
        self._head, self._tail = np.s_[:split], np.s_[split:]
        self.orthant = Orthant(s[self._head], z[self._head])
        self.soc = SecondOrderCone(s[self._tail], z[self._tail])

    def scale(self, ds: Array) -> Array:
        return np.concatenate([self.orthant.scale(ds[self._head]), self.soc.scale(ds[self._tail])])

    def reciprocal(self) -> Array:
        return np.concatenate([self.orthant.reciprocal(), self.soc.reciprocal()])

    def second_order(self, ds: Array, dz: Array) -> Array:
        head = self.orthant.second_order(ds[self._head], dz[self._head])
        tail = self.soc.second_order(ds[self._tail], dz[self._tail])
        return np.concatenate([head, tail])

    def inverse_alpha(self, ds: Array, dz: Array) -> Array:
        head = self.orthant.inverse_alpha(ds[self._head], dz[self._head])
        tail = self.soc.inverse_alpha(ds[self._tail], dz[self._tail])
        return np.maximum(head, tail)


def dot(one: Array, other: Array) -> Array:
    """Column by column."""
    return np.einsum("ij,ij->j", one, other)


def stack(lengths: Array, coordinates: Array) -> Array:
    """The columns (length, coordinates)."""
    return np.concatenate([lengths[None], coordinates])


def _j_dot(one: Array, other: Array) -> Array:
    return one[0] * other[0] - dot(one[1:], other[1:])


def _j_times(u: Array) -> Array:
    image = -u
    image[0] = u[0]
    return image


def _inverse_alpha(u: Array, du: Array, norm: Array) -> Array:
    """The larger root r of  |r u + du|^2 = 0."""
    linear = _j_dot(u, du) / norm**2
    constant = _j_dot(du, du) / norm**2
    return np.sqrt(np.maximum(linear**2 - constant, 0.0)) - linear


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

    def identity(self) -> Array:
        """That of the cone's Jordan algebra, as a column."""
        return np.ones_like(self.barrier_weights)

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

    def identity(self) -> Array:
        return np.append(np.ones(self.box_rows + 1), np.zeros(self.size))[:, None]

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
