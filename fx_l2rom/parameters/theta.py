"""The scalar functions θ(μ), as expression trees in a canonical form."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.parameters.functions import FUNCTIONS

_MAX_DEPTH = 64


@dataclass(frozen=True, repr=False)
class Theta:
    """A scalar function of the parameters, which can be compared, differentiated and stored.

    Start from `Parameters.thetas`, and combine with ``+ - * / **`` and `Theta.apply`. Sums and
    products are sorted and merged, so ``mu * nu == nu * mu`` and ``mu * mu == mu**2``.
    """

    _operation: str
    _arguments: tuple[Theta, ...] = ()
    _value: float = 0.0
    _index: int = 0
    _name: str = ""

    # Makes NumPy's scalars defer to the reflected operators.
    __array_ufunc__ = None

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type[Theta], tuple[object, ...]]:
        # Another process hashes text differently, so what is cached must not travel.
        return Theta, (self._operation, self._arguments, self._value, self._index, self._name)

    @cached_property
    def _hash(self) -> int:
        """Kept, since an interpolation has hundreds of large θ, which are keys everywhere."""
        return hash(self.__reduce__()[1])

    @staticmethod
    def constant(value: float) -> Theta:
        """Return the constant function."""
        if not math.isfinite(value):
            raise ValueError(f"a constant in θ must be finite, not {value}")
        return Theta("constant", _value=float(value) + 0.0)

    @staticmethod
    def parameter(index: int, name: str) -> Theta:
        """Return the function that picks column `index` of the points."""
        if index < 0:
            raise ValueError(f"a parameter's index cannot be negative, but is {index}")
        return Theta("parameter", _index=int(index), _name=name)

    @staticmethod
    def apply(name: str, *arguments: Theta | float) -> Theta:
        """Call a function by name.

        The names are exp, log, sqrt, sin, cos, tan, sinh, cosh, tanh, asin, acos, atan, atan2, erf,
        abs, min, max; the conditions lt, le, gt, ge, eq, ne, and, or, not, which give 1 or 0; and
        ``where(condition, a, b)``.
        """
        if name not in FUNCTIONS:
            raise ValueError(f"θ has no function {name!r}; it has {', '.join(FUNCTIONS)}")
        if len(arguments) != FUNCTIONS[name].arity:
            raise ValueError(
                f"{name} takes {FUNCTIONS[name].arity} arguments, not {len(arguments)}"
            )
        thetas = tuple(map(_theta, arguments))
        if name == "where" and (thetas[0]._is_constant or thetas[1] == thetas[2]):
            return thetas[1] if thetas[0]._value else thetas[2]
        return _power(*thetas) if name == "power" else _call(name, thetas)

    def __call__(self, points: ArrayLike) -> NDArray[np.float64]:
        """Evaluate at `points` (n, d), giving (n,); NaN or infinite where θ is undefined."""
        array = np.asarray(points, dtype=np.float64)
        if array.ndim != 2:
            raise ValueError(f"θ takes points of shape (n, d), not {array.shape}")
        return on_arrays((self,), array)[0]

    def factor(self) -> tuple[float, Theta]:
        """Split off the numeric factor: ``2 * mu`` gives ``(2.0, mu)``."""
        if self._is_constant:
            return self._value, ONE
        if self._operation == "product" and self._arguments[0]._is_constant:
            return self._arguments[0]._value, _join("product", self._arguments[1:], ONE)
        return 1.0, self

    def summands(self) -> dict[Theta, float]:
        """Write θ as a linear combination: ``3 + 2 * mu`` gives ``{1: 3.0, mu: 2.0}``."""
        number, rest = self.factor()
        parts = rest._arguments if rest._operation == "sum" else (rest,)
        return {theta: number * weight for weight, theta in map(Theta.factor, parts)}

    def derivative(self, index: int) -> Theta:
        """Return ∂θ/∂μ for the parameter in column `index`."""
        x = self._arguments
        if self._operation == "parameter":
            return ONE if index == self._index else ZERO
        inner = [argument.derivative(index) for argument in x]
        varying = [i for i, derivative in enumerate(inner) if derivative != ZERO]
        if self._operation == "sum" or not varying:
            return _sum(inner)
        if self._operation == "product":
            return _sum(_product((*x[:i], inner[i], *x[i + 1 :])) for i in varying)
        if self._operation == "power":
            from_base = x[1] * x[0] ** (x[1] - 1) * inner[0] if 0 in varying else ZERO
            return from_base + (self * _call("log", x[:1]) * inner[1] if 1 in varying else ZERO)
        partials = FUNCTIONS[self._operation].partials
        if partials is None:
            # A branch is selected, not multiplied by zero, since it may be undefined elsewhere.
            return Theta.apply("where", x[0], inner[1], inner[2])
        outer = partials(Theta.apply, *x)
        return _sum(inner[i] * outer[i] for i in varying)

    def __add__(self, other: Theta | float) -> Theta:
        return _sum((self, _theta(other)))

    def __sub__(self, other: Theta | float) -> Theta:
        return self + -_theta(other)

    def __rsub__(self, other: float) -> Theta:
        return -self + other

    def __mul__(self, other: Theta | float) -> Theta:
        return _product((self, _theta(other)))

    def __truediv__(self, other: Theta | float) -> Theta:
        return self * _theta(other) ** -1

    def __rtruediv__(self, other: float) -> Theta:
        return self**-1 * other

    def __pow__(self, other: Theta | float) -> Theta:
        return _power(self, _theta(other))

    def __rpow__(self, other: float) -> Theta:
        return _power(_theta(other), self)

    def __neg__(self) -> Theta:
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        if not self._arguments:
            return f"{self._value:.15g}" if self._is_constant else self._name
        if self._operation == "sum":
            return " + ".join(map(str, self._arguments)).replace(" + -", " - ")
        if self._operation == "product":
            text = "*".join(f"({x})" if x._operation == "sum" else str(x) for x in self._arguments)
            return "-" + text[3:] if text.startswith("-1*") else text
        if self._operation == "power":
            return "**".join(
                f"({x})" if x._operation in ("sum", "product", "power") or x._value < 0 else str(x)
                for x in self._arguments
            )
        return f"{self._operation}({', '.join(map(str, self._arguments))})"

    @property
    def _is_constant(self) -> bool:
        return self._operation == "constant"

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        """A total order that puts constants first, then parameters."""
        keys = tuple(argument._key for argument in self._arguments)
        return bool(keys), self._operation, self._value, self._index, self._name, keys

    def _evaluate(self, columns: Any) -> Any:
        if not self._arguments:
            return np.float64(self._value) if self._is_constant else columns[self._index]
        values = (argument._evaluate(columns) for argument in self._arguments)
        if self._operation in JOINS:
            return reduce(JOINS[self._operation], values)
        return FUNCTIONS[self._operation].on_arrays(*values)


ZERO, ONE = Theta.constant(0), Theta.constant(1)
JOINS = {"sum": operator.add, "product": operator.mul}


def on_arrays(thetas: Sequence[Theta], points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return several θ at `points` (n, d), shape (Q, n)."""
    values = np.empty((len(thetas), len(points)))
    with np.errstate(all="ignore"):
        for q, theta in enumerate(thetas):
            values[q] = theta._evaluate(points.T)
    return values


def on_columns(theta: Theta, columns: Sequence[NDArray[np.float64]]) -> Any:
    """Return θ for an array of each parameter's values; these are broadcast together."""
    with np.errstate(all="ignore"):
        return theta._evaluate(columns)


def on_floats(theta: Theta) -> Callable[[Sequence[float]], float]:
    """Return θ for one point, free of NumPy's overhead. It raises where `math` would."""
    if theta._is_constant:
        value = theta._value
        return lambda point: value
    if theta._operation == "parameter":
        return operator.itemgetter(theta._index)
    parts = [on_floats(argument) for argument in theta._arguments]
    function = JOINS.get(theta._operation) or FUNCTIONS[theta._operation].on_floats
    if len(parts) == 2:
        first, second = parts
        return lambda point: function(first(point), second(point))
    if theta._operation in JOINS:
        return lambda point: reduce(function, [part(point) for part in parts])
    return lambda point: function(*[part(point) for part in parts])


def parameters_of(theta: Theta) -> set[Theta]:
    """Return the parameters that θ depends on."""
    if theta._operation == "parameter":
        return {theta}
    return set().union(*map(parameters_of, theta._arguments))


def to_json(theta: Theta, depth: int = _MAX_DEPTH) -> Any:
    """Return a number, a parameter's name, or a list of an operation and its arguments."""
    _check_depth(depth)
    if not theta._arguments:
        return theta._value if theta._is_constant else theta._name
    return [theta._operation, *(to_json(argument, depth - 1) for argument in theta._arguments)]


def from_json(data: Any, names: Sequence[str], depth: int = _MAX_DEPTH) -> Theta:
    """Invert `to_json`, for parameters called `names`."""
    _check_depth(depth)
    if type(data) in (int, float) and abs(data) <= float(np.finfo(float).max):
        return Theta.constant(data)
    if isinstance(data, str) and data in names:
        return Theta.parameter(names.index(data), data)
    if not (isinstance(data, list) and len(data) > 1 and isinstance(data[0], str)):
        raise ValueError("a θ holds something that is no finite number, parameter or operation")
    arguments = [from_json(argument, names, depth - 1) for argument in data[1:]]
    if data[0] in JOINS:
        return _sum(arguments) if data[0] == "sum" else _product(arguments)
    return Theta.apply(data[0], *arguments)


def _check_depth(remaining: int) -> None:
    if remaining <= 0:
        raise ValueError(f"a θ is nested more than {_MAX_DEPTH} levels deep")


def _theta(value: object) -> Theta:
    if isinstance(value, Theta):
        return value
    if isinstance(value, Real):
        return Theta.constant(float(value))
    raise TypeError(f"θ combines with θ and real numbers, not with {type(value).__name__}")


def _join(operation: str, parts: Iterable[Theta], empty: Theta) -> Theta:
    ordered = tuple(sorted(parts, key=lambda part: part._key))
    return Theta(operation, ordered) if len(ordered) > 1 else ordered[0] if ordered else empty


def _call(name: str, arguments: tuple[Theta, ...]) -> Theta:
    call = Theta(name, arguments)
    if not all(argument._is_constant for argument in arguments):
        return call
    value = call(np.empty((1, 0)))[0]
    if not math.isfinite(value):
        raise ValueError(f"{call} is not a finite number")
    return Theta.constant(value)


def _sum(terms: Iterable[Theta]) -> Theta:
    weights: dict[Theta, float] = {}
    for term in terms:
        for theta, weight in term.summands().items():
            weights[theta] = weights.get(theta, 0.0) + weight
    return _join("sum", (theta * weight for theta, weight in weights.items() if weight), ZERO)


def _factors(theta: Theta) -> tuple[Theta, ...]:
    return theta._arguments if theta._operation == "product" else (theta,)


def _base_and_exponent(theta: Theta) -> tuple[Theta, float]:
    if theta._operation == "power" and theta._arguments[1]._is_constant:
        return theta._arguments[0], theta._arguments[1]._value
    return theta, 1.0


def _product(thetas: Iterable[Theta]) -> Theta:
    number = 1.0
    exponents: dict[Theta, float] = {}
    for factor in (factor for theta in thetas for factor in _factors(theta)):
        if factor._is_constant:
            number *= factor._value
        else:
            base, exponent = _base_and_exponent(factor)
            exponents[base] = exponents.get(base, 0.0) + exponent
    if number == 0:
        return ZERO
    powers = {base: base**exponent for base, exponent in exponents.items() if exponent}
    parts = [*powers.values(), *([Theta.constant(number)] if number != 1 else [])]
    # Roots may have merged into a whole power of a product or a power, which opens up.
    if any(
        power._operation == "product" or _base_and_exponent(power)[0] != base
        for base, power in powers.items()
    ):
        return _product(parts)
    return _join("product", parts, ONE)


def _power(base: Theta, exponent: Theta) -> Theta:
    if exponent in (ZERO, ONE):
        return ONE if exponent == ZERO else base
    # Only whole powers distribute: (μ²)^½ is not μ.
    if exponent._is_constant and exponent._value.is_integer():
        if base._operation == "product":
            return _product(factor**exponent for factor in base._arguments)
        inner, inner_exponent = _base_and_exponent(base)
        if inner is not base:
            return inner ** (inner_exponent * exponent._value)
    return _call("power", (base, exponent))
