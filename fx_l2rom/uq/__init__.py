"""Statistics of a model's outputs and fields, each with its sampling error.

A model is anything with `parameters`, `names` and `output(points)`, full models included.
"""

from fx_l2rom.uq.fields import FieldStatistics, field_statistics
from fx_l2rom.uq.outputs import OutputSample, propagate
from fx_l2rom.uq.sampling import Estimate
from fx_l2rom.uq.sensitivity import SobolIndices, sobol_indices
from fx_l2rom.uq.variates import control_variate

__all__ = [
    "Estimate",
    "FieldStatistics",
    "OutputSample",
    "SobolIndices",
    "control_variate",
    "field_statistics",
    "propagate",
    "sobol_indices",
]
