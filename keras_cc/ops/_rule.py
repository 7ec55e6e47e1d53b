"""The constants of the quadrature: a contour, and polynomial fits along it.

Every integrand is built from sums over classes of a smooth function of one
number `a` in [0, 1] and one contour node `w`. Each such function is fitted
here, once, by a polynomial in `a`. A row of any length is then summarised by a
few polynomial moments. `tools/derive_rules.py` finds the parameters.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The rules are accurate while |sum(r) - 1| / sigma stays below this.
SADDLE_TOLERANCE = 0.1


class Tables(NamedTuple):
    """Complex coefficients, `[basis function, node]`, of functions of `a`."""

    exponent: NDArray[Any]  # (a w - log(1 + a w)) / a^2
    pole: NDArray[Any]  # 1 / (1 + a w)
    double_pole: NDArray[Any]  # 1 / (1 + a w)^2
    slope: NDArray[Any]  # w / (1 + a w)


@dataclasses.dataclass(frozen=True)
class Rule:
    """A midpoint rule on half a hyperbola, with a basis of `2**levels` terms.

    The basis variable is `t = 2 a (1 + bend) / (1 + bend a) - 1`, which spreads
    out the small `a`, where the functions vary fastest. Basis function `m` is
    the product of the Chebyshev polynomials `T_(2^j)(t)` over the set bits `j`
    of `m`. The fits weight their residuals by `a + weight_floor`.
    """

    levels: int
    num_nodes: int
    scale: float
    angle: float
    step: float
    vertex: float
    bend: float
    weight_floor: float

    @functools.cached_property
    def contour(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The nodes and their weights."""
        u = (np.arange(self.num_nodes) + 0.5) * self.step
        sin, cos = np.sin(self.angle), np.cos(self.angle)
        nodes = self.vertex + self.scale * (sin * (1 - np.cosh(u)) + 1j * cos * np.sinh(u))
        tangents = self.scale * (1j * cos * np.cosh(u) - sin * np.sinh(u))
        return nodes, tangents * self.step / (1j * np.pi)

    def basis(self, a: NDArray[Any]) -> NDArray[Any]:
        """The basis functions at `a`, along a new last axis."""
        t = (2 * a * (1 + self.bend) / (1 + self.bend * a) - 1)[..., None]
        functions = np.ones_like(t)
        for _ in range(self.levels):
            functions = np.concatenate([functions, functions * t], axis=-1)
            t = 2 * t * t - 1
        return functions

    @functools.cached_property
    def tables(self) -> Tables:
        """The weighted least-squares fits on a Chebyshev grid."""
        count = 4 * 2**self.levels
        grid = np.sin((np.arange(count) + 0.5) * np.pi / (2 * count)) ** 2
        a = grid / (1 + self.bend * (1 - grid))
        weight = (a + self.weight_floor)[:, None]
        w = self.contour[0]
        pole = 1 / (1 + a[:, None] * w)
        design = self.basis(a) * weight
        return Tables(
            *(
                np.linalg.lstsq(design, values * weight, rcond=None)[0]
                for values in (exponent(a, w), pole, pole**2, w * pole)
            )
        )


def exponent(a: NDArray[Any], w: NDArray[Any]) -> NDArray[Any]:
    """`(a w - log(1 + a w)) / a^2` for every pair, without cancellation."""
    z = a[..., None] * w
    series = np.polynomial.polynomial.polyval(-z, 1 / np.arange(2.0, 28.0))
    return w * w * np.where(np.abs(z) < 0.25, series, (z - np.log(1 + z)) / (z * z))


SINGLE = Rule(4, 14, 3.329, 0.4951, 0.20114, 0.43263, 5.1775, 0.03895)
SINGLE_SECOND_ORDER = Rule(5, 20, 3.9573, 0.57543, 0.14239, 0.80519, 0.8527, 0.15224)
DOUBLE = Rule(5, 32, 5.3423, 0.5084, 0.094131, 0.81147, 8.1157, 0.027703)


def rule_for(dtype: str, order: int) -> Rule:
    """The cheapest rule that gives moments up to `order` to the dtype's precision."""
    if dtype == "float64":
        return DOUBLE
    return SINGLE if order < 2 else SINGLE_SECOND_ORDER
