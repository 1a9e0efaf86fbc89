"""The cones that hold a slack s and its dual variable z, with their Nesterov-Todd scalings.

Each column is one set of constraints. The scaling is the symmetric matrix W with W s = z, which for an orthant is
diag(z / s). With it, Newton's equation (5) of kkt.py becomes

    z + dz + W ds = q,    where  q = mu * reciprocal() + second_order(ds_affine, dz_affine).
"""

from typing import Protocol

import numpy as np

from ...common.arrays import Array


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
