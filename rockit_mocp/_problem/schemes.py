"""Runge-Kutta schemes, as rockit defines them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Scheme:
    name: str
    steps: int
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    dense: np.ndarray | None = None
    """Explicit schemes: entry (i, j) weighs slope i with the power j + 1 of the fraction of the step."""

    @property
    def implicit(self) -> bool:
        return self.dense is None

    def __str__(self) -> str:
        name = f"{self.name} {len(self.c)}" if self.implicit else self.name
        return name if self.steps == 1 else f"{name} x{self.steps}"


_EXPLICIT: dict[str, tuple[list[list[float]], list[float], list[list[float]]]] = {
    "expl_euler": ([[0]], [1], [[1]]),
    "heun": ([[0, 0], [1, 0]], [1 / 2, 1 / 2], [[1, -1 / 2], [0, 1 / 2]]),
    "rk": (
        [[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6],
        [[1, -1, 0, 1 / 6], [0, 1, -2 / 3, 0], [0, 0, 2 / 3, -1 / 3], [0, 0, 0, 1 / 6]],
    ),
}
EXPLICIT_NAMES = tuple(_EXPLICIT)


def explicit(name: str, steps: int) -> Scheme:
    a, b, dense = (np.array(table, dtype=float) for table in _EXPLICIT[name])
    return Scheme(name, steps, a, b, a.sum(axis=1), dense)


def collocation(points: Sequence[float], steps: int) -> Scheme:
    c = np.array(points, dtype=float)
    # Gauss quadrature of the product form stays accurate at degrees where monomials do not.
    nodes, weights = np.polynomial.legendre.leggauss(len(c))

    def integrals(end: float) -> np.ndarray:
        return np.array([lagrange(c, end * (node + 1) / 2) for node in nodes]).T @ weights * end / 2

    name = "radau" if c[-1] == 1 else "legendre"
    return Scheme(name, steps, np.array([integrals(end) for end in c]), integrals(1.0), c)


def lagrange(points: np.ndarray, position: Any) -> list[Any]:
    """The Lagrange polynomials through `points`, at a number or a symbol."""
    return [
        math.prod((position - float(other)) / float(point - other) for other in points if other != point)
        for point in points
    ]
