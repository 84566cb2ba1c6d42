import numpy as np

from fx_l2rom.parameters.family import Family
from fx_l2rom.parameters.theta import ONE, Theta


def test_many_thetas_at_once_have_their_closed_forms():
    def kinds(a, b, c, x, y, exp):
        return [
            exp(x * a + y * c),
            exp(1.5 + x * a + b + y * c + x * a * b) * y,
            x * b,
            a + x * a * a,
        ]

    random = np.random.default_rng(0)
    numbers, points = random.normal(size=(5, 2)).tolist(), random.normal(size=(7, 3))
    symbols = [Theta.parameter(k, name) for k, name in enumerate("abc")]
    thetas = [
        t for pair in numbers for t in kinds(*symbols, *pair, lambda t: Theta.apply("exp", t))
    ]
    exact = [values for pair in numbers for values in kinds(*points.T, *pair, np.exp)]
    np.testing.assert_allclose(Family([*thetas, ONE])(points), [*exact, np.ones(7)], rtol=1e-12)
