"""Points and values with named columns."""

import numpy as np
import pytest

import fx_l2rom as fx

PARAMETERS = fx.Parameters(k=fx.Uniform(1, 2), c=fx.Uniform(1, 2))


class Frame:
    """What the data frames of pandas and Polars have in common."""

    def __init__(self, **columns):
        self._columns, self.columns = columns, list(columns)

    def __getitem__(self, name):
        return self._columns[name]

    def __array__(self, dtype=None, copy=None):
        return np.column_stack(list(self._columns.values()))


@pytest.mark.parametrize(
    "given",
    [
        {"c": [3, 4], "k": [1, 2]},
        [{"c": 3, "k": 1}, {"k": 2, "c": 4}],
        np.array([(3, 1), (4, 2)], dtype=[("c", float), ("k", float)]),
        Frame(well=["a", "b"], C=[3, 4], k=[1, 2]),
    ],
)
def test_columns_are_matched_by_name(given):
    assert PARAMETERS.batch(given)[0].tolist() == [[1, 3], [2, 4]]


def test_numbers_are_one_point_or_hold_for_all():
    assert PARAMETERS.batch({"c": 3, "k": 1})[1]
    assert PARAMETERS.batch({"c": 3, "k": [1, 2]})[0].tolist() == [[1, 3], [2, 3]]
    one = fx.Parameters(k=fx.Uniform(1, 2))
    assert [one.batch({"k": k})[1] for k in (1, [1])] == [True, False]


def test_other_names_are_never_taken_silently():
    with pytest.warns(UserWarning, match="taken in that order"):
        assert PARAMETERS.batch(Frame(a=[1], b=[3]))[0].tolist() == [[1, 3]]
    for given in (Frame(c=[1], kappa=[3]), {"a": 1, "b": 3}):
        with pytest.raises(ValueError, match="no column named 'k'"):
            PARAMETERS.batch(given)
    with pytest.raises(ValueError, match="equally many"):
        PARAMETERS.batch({"k": [1, 2], "c": [1, 2, 3]})


def test_a_fit_takes_its_names_from_frames():
    k, c = PARAMETERS.sample(20).T
    y = 1 / (k + 3 * c)
    model = fx.fit(Frame(k=k, c=c), Frame(up=y, down=-y), order=1)
    assert (model.parameters.names, model.names) == (("k", "c"), ("up", "down"))
    again = fx.l2_optimize(model, Frame(c=c, k=k), {"down": -y, "up": y})
    assert again.output({"c": 1.2, "k": 1.8}) == pytest.approx([1 / 5.4, -1 / 5.4])
