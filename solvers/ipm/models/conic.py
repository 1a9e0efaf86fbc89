"""The shared constraints  G y + s = h,  and their part of the KKT system of step.py.

The cone is an orthant and any number of second-order cones. With W its Nesterov-Todd scaling, q as in cones.py, and
residual = h - G y - s,

    ds = residual - G dy,    z + dz = q - W ds.

So they add  G'W G  to the Schur complement, and  G'(q - W residual)  to the reduced right-hand side.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Array
from ....common.matrices import Segments
from ....common.samples import dense
from ..cones import Orthant, SecondOrderCone
from .shared import SharedModel


class ConeLayout:
    """Where each cone lies in a vector, and the natural size of each row."""

    def __init__(self, shared: SharedModel) -> None:
        self.shared = shared
        self.identity = np.zeros(len(shared.h))
        """One for the orthant and for the head of each cone."""
        self.identity[: shared.orthant_size] = 1.0
        self.units = abs(shared.G) @ shared.sizes + np.abs(shared.h)
        self.units[self.units == 0] = 1.0
        for identity, units in zip(self.cones_in(self.identity), self.cones_in(self.units), strict=True):
            identity[0] = 1.0
            units[:] = np.linalg.norm(units, axis=0)

        # Against so many epigraph constraints, a shared one would be pressed too close to its boundary too early.
        others = shared.statistics.pooled.count * (1 + shared.has_moves * shared.space.norm.degree)
        self.weights = np.full(len(shared.h), np.sqrt(others))
        """On the central path, each row's z s is this multiple of mu."""
        self.weights[: shared.orthant_size] = np.sqrt(np.sqrt(others))
        self.degree = float(self.weights @ self.identity)

    def cones_in(self, vector: Array) -> Iterator[Array]:
        """Views of the second-order cones of each size, with a column for each cone."""
        first = self.shared.orthant_size
        for size, count in self.shared.cone_shapes:
            yield vector[first : first + size * count].reshape(size, count)
            first += size * count

    def depths(self, vector: Array) -> Array:
        """For each row, how far inside its cone the vector lies."""
        depths = vector.copy()
        for cones in self.cones_in(depths):
            cones[:] = cones[0] - np.linalg.norm(cones[1:], axis=0)
        return depths

    @cached_property
    def by_cone(self) -> Segments:
        """Of the rows after the orthant's."""
        firsts = np.cumsum([0, *(count for _, count in self.shared.cone_shapes)])
        pairs = zip(firsts, self.shared.cone_shapes, strict=False)
        return Segments(np.concatenate([np.tile(first + np.arange(n), size) for first, (size, n) in pairs]), firsts[-1])


class ConeProduct:
    """The `Cone` of all the shared constraints, on whole vectors."""

    def __init__(self, layout: ConeLayout, s: Array, z: Array) -> None:
        self._layout = layout
        self._linear = np.s_[: layout.shared.orthant_size]
        self._orthant = Orthant(s[self._linear], z[self._linear])
        self._cones = list(map(SecondOrderCone, layout.cones_in(s), layout.cones_in(z)))

    def _each(self, method: str, *vectors: Array) -> list[Any]:
        of_orthant = getattr(self._orthant, method)(*(vector[self._linear] for vector in vectors))
        by_size = zip(self._cones, *map(self._layout.cones_in, vectors), strict=True)
        return [of_orthant, *(getattr(cones, method)(*parts) for cones, *parts in by_size)]

    def _joined(self, method: str, *vectors: Array) -> Array:
        parts = self._each(method, *vectors)
        return np.concatenate(parts, axis=None) if self._cones else parts[0]

    def scale(self, ds: Array) -> Array:
        return self._joined("scale", ds)

    def reciprocal(self) -> Array:
        return self._joined("reciprocal")

    def second_order(self, ds: Array, dz: Array) -> Array:
        return self._joined("second_order", ds, dz)

    def inverse_alpha(self, ds: Array, dz: Array) -> float:
        return float(np.concatenate(self._each("inverse_alpha", ds, dz), axis=None).max())

    def schur_complement(self) -> Array:
        """G'W G.  A second-order cone has  W = scaling * (2 axis axis' - J)."""
        shared = self._layout.shared
        if not self._cones:
            return shared.gram(self._orthant.scaling)
        diagonals = [
            np.vstack([-cones.scaling, np.tile(cones.scaling, (len(cones.axis) - 1, 1))]) for cones in self._cones
        ]
        axes = np.concatenate([np.sqrt(2 * cones.scaling) * cones.axis for cones in self._cones], axis=None)
        rows = dense(self._layout.by_cone.sum_of_rows(axes, shared.G[shared.orthant_size :]))
        return shared.gram(np.concatenate([self._orthant.scaling, *diagonals], axis=None)) + rows.T @ rows


class ConicDirection(NamedTuple):
    ds: Array
    dz: Array


class ConicKkt:
    """Its right-hand side is q."""

    def __init__(self, layout: ConeLayout, y: Array, s: Array, z: Array) -> None:
        self._G = layout.shared.G
        self._z = z
        self._weights = layout.weights
        self.cone = ConeProduct(layout, s, z)
        self._residual = layout.shared.h - self._G @ y - s
        self._scaled_residual = self.cone.scale(self._residual)

    def rhs(self, mu: float = 0.0, affine: ConicDirection | None = None) -> Array:
        return self.cone.second_order(*affine) if affine else mu * self._weights * self.cone.reciprocal()

    def reduced_rhs(self, q: Array) -> Array:
        return (q - self._scaled_residual) @ self._G

    def direction(self, q: Array, dy: Array) -> ConicDirection:
        ds = self._residual - self._G @ dy
        return ConicDirection(ds, q - self._z - self.cone.scale(ds))
