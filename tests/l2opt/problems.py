"""Small bilinear finite-element models on the unit square, in SciPy, that give data to fit."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import eigvals
from scipy.sparse.linalg import splu

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.system import System

BETA = 1e-3


class Square:
    """Values and derivatives of the interior hat functions at the Gauss points of n × n cells."""

    def __init__(self, n):
        gauss = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
        left, right = sparse.eye(n, n - 1, -1), sparse.eye(n, n - 1)
        value = sparse.kron(left, 1 - gauss) + sparse.kron(right, gauss)
        slope = sparse.kron(right - left, np.full((2, 1), n))
        self.value = sparse.kron(value, value, "csr")
        self.dx, self.dy = sparse.kron(value, slope, "csr"), sparse.kron(slope, value, "csr")
        self.weight = 1 / (2 * n) ** 2
        centres = (np.arange(n).repeat(2) + 0.5) / n
        self.x, self.y = (axis.ravel() for axis in np.meshgrid(centres, centres))

    def form(self, test, coefficient, trial):
        return (test.T @ sparse.diags(self.weight * coefficient + 0 * self.x) @ trial).tocsc()

    def stiffness(self, kappa):
        return self.form(self.dx, kappa, self.dx) + self.form(self.dy, kappa, self.dy)

    def load(self, source):
        return self.value.T @ (self.weight * source + 0 * self.x)


def mean_temperature(square, conductivities):
    """Return ∫ u for −div(κ ∇u) = 1, for each κ."""
    load = square.load(1.0)
    return np.array([load @ splu(square.stiffness(k)).solve(load) for k in conductivities])


def poisson():
    """Mlinarić and Gugercin's Poisson example: 100 Gauss points, their values and weights."""
    square = Square(32)
    points, weights = fx.Parameters(p=fx.Uniform(0.1, 10)).quadrature(100)
    kappas = (square.x + p * (1 - square.x) for p in points[:, 0])
    return points, mean_temperature(square, kappas), weights


@cache
def thermal_block(side):
    """Their 2 × 2 thermal block, on a grid of `side` points a side."""
    square = Square(32)
    points = fx.Parameters(**{f"p{j}": fx.Uniform(0.1, 10) for j in range(4)}).grid(side)
    block = (square.x > 0.5) + 2 * (square.y > 0.5)
    return points, mean_temperature(square, (point[block] for point in points))


class Control:
    """Optimal control of −div(κ(μ) ∇u) + wind ∂u/∂x = f, with y = ∫ û u.

    One parameter gives κ = κ₁ + μ (1 − x) with a channel in κ₁, and a target that depends on μ.
    Several give a cosine expansion of κ.
    """

    def __init__(self, dimension=1, wind=0.0, cells=16):
        square = Square(cells)
        x, y = square.x, square.y
        bubble = x * y * (1 - x) * (1 - y)
        if dimension == 1:
            self.parameters = fx.Parameters(mu=fx.Uniform(0.1, 10))
            kappas = [np.where((abs(y - 0.4) < 0.05) & (abs(x - 0.45) < 0.3), 1e4, 1.0), 1 - x]
            targets = [bubble, bubble * x * y]
        else:
            names = (f"xi{j}" for j in range(dimension))
            self.parameters = fx.Parameters(**dict.fromkeys(names, fx.Uniform(-1, 1)))
            waves = sorted(np.ndindex(6, 6), key=sum)[:dimension]
            modes = np.array([np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i, j in waves])
            sizes = 1 / (1.0 + np.sum(waves, axis=1))
            kappas, targets = [1 + 0 * x, *(0.9 * sizes[:, None] / sizes.sum() * modes)], [bubble]
        self.thetas = (ONE, *self.parameters.thetas)
        self.stiffness = [square.stiffness(kappa) for kappa in kappas]
        self.stiffness[0] = self.stiffness[0] + square.form(square.value, wind, square.dx)
        self.mass = square.form(square.value, 1.0, square.value)
        self.targets = Affine(self.thetas[: len(targets)], [square.load(t) for t in targets])

    def solve(self, points):
        """Return the states and adjoints, each (k, dofs); the control is λ / 2β."""
        solutions = []
        for point, target in zip(points, self.targets(points), strict=True):
            k = sum(t * term for t, term in zip([1, *point], self.stiffness, strict=True))
            matrix = sparse.bmat([[self.mass, k.T], [k, -self.mass / (2 * BETA)]], "csc")
            factor, right = splu(matrix), np.concatenate([target, 0 * target])
            solution = factor.solve(right)
            solutions.append(solution + factor.solve(right - matrix @ solution))
        return np.hsplit(np.array(solutions), 2)

    def output(self, points):
        return (self.targets(points) * self.solve(points)[0]).sum(axis=1, keepdims=True)

    def project(self, rank):
        """Return the POD model of order 5 × rank."""
        states, adjoints = self.solve(self.parameters.sobol(32))
        u, f = (np.linalg.svd(each, full_matrices=False)[2][:rank].T for each in (states, adjoints))
        w = np.linalg.qr(np.hstack([u, f]))[0]
        control, state, adjoint = slice(rank), slice(rank, 3 * rank), slice(3 * rank, None)
        a = np.zeros((len(self.thetas), 5 * rank, 5 * rank))
        a[:, adjoint, state] = [w.T @ (term @ w) for term in self.stiffness]
        a[0, adjoint, control] = -w.T @ (self.mass @ f)
        a[0, control, control] = BETA * f.T @ (self.mass @ f)
        a[0, state, state] = w.T @ (self.mass @ w) / 2
        b = np.zeros((len(self.targets.thetas), 5 * rank))
        b[:, state] = self.targets.terms @ w
        system = System(
            Affine(self.thetas, a + a.transpose(0, 2, 1)),
            Affine(self.targets.thetas, b),
            Affine(self.targets.thetas, b[:, None]),
            Affine((), np.zeros((0, 1))),
            (rank, 2 * rank),
        )
        return fx.ReducedModel(self.parameters, system, ("y",))


def relative_error(model, points, values):
    values = np.reshape(values, (len(points), -1))
    return np.linalg.norm(model.output(points) - values) / np.linalg.norm(values)


def poles(model):
    """Return the finite poles of a model whose A is affine in its one parameter, by QZ."""
    at_zero, at_one = model.system.a(np.array([[0.0], [1.0]]))
    values = eigvals(at_zero, at_zero - at_one)
    return values[np.isfinite(values)]


def blocks(across, up, count, limits, cells=12):
    """Random samples of a square of blocks, each with a conductivity within the `limits`."""
    square = Square(cells)
    points = np.random.default_rng(count).uniform(*limits, (count, across * up))
    block = (across * square.x).astype(int) + across * (up * square.y).astype(int)
    return points, mean_temperature(square, (point[block] for point in points))
