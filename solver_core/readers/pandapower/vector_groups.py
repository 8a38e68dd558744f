"""The zero sequence of a two-winding transformer, which depends on how it is wound."""

from math import sqrt

import numpy as np

from solver_core.arrays import Complexes
from solver_core.errors import InputError, InputProblem
from solver_core.readers.pandapower.cells import Row, number, text

USUAL_HIGH_SIDE_SHARE = 0.9
ZIGZAG_FACTOR = 1.1547  # pandapower's, for 2 / sqrt(3)
# The high side can't balance an earth current, so all of it magnetises the core.
UNBALANCED_CORE = ("yyn", "znyn")


def vector_group(row: Row) -> str:
    """In lower case, without the clock number."""
    return text(row, "vector_group").rstrip("0123456789 ")


def zero_sequence_s(name: str, row: Row, positive_s: Complexes) -> Complexes:
    """(2, 2) admittances of the T model: leakage on each side of the magnetising branch."""
    group = vector_group(row)
    percent = number(row, "vk0_percent") or row["vk_percent"]
    real_percent = number(row, "vkr0_percent") or row["vkr_percent"]
    if real_percent > percent:
        raise InputError(InputProblem(name, "vkr0_percent is larger than vk0_percent"))
    # Ohms are as seen from the low side. Scaling the positive sequence's leakage carries the taps
    # and parallel units over.
    ohms = abs(1 / positive_s[1, 1]) * percent / row["vk_percent"]
    turns = sqrt(abs(positive_s[1, 1] / positive_s[0, 0]))
    leakage = ohms * complex(real_percent, sqrt(percent**2 - real_percent**2)) / percent
    high = number(row, "si0_hv_partial", USUAL_HIGH_SIDE_SHARE) * leakage
    low = leakage - high
    slope = complex(number(row, "mag0_rx", 0), 1)
    core = ohms * number(row, "mag0_percent", 0) / 100 * slope / abs(slope)
    core_s = 1 / core if core else 0
    # As in pandapower, the earthing impedance is the high side's if that has a star point.
    earthing = 3 * complex(number(row, "rn_ohm", 0), number(row, "xn_ohm", 0))
    if group == "ynyn":
        high += earthing / turns**2
        matrix = [[(1 + low * core_s) / turns**2, -1 / turns], [-1 / turns, 1 + high * core_s]]
        return np.asarray(np.array(matrix) / (high + low + high * low * core_s))
    if group in UNBALANCED_CORE and not core:
        raise InputError(
            InputProblem(name, f"a {row['vector_group']} transformer needs mag0_percent")
        )
    if group == "znyn":
        low_side = low + core
    elif group == "yyn":
        low_side = leakage + core + earthing
    elif group.endswith("zn"):
        low_side = ((low + core) / ZIGZAG_FACTOR if group == "yzn" and core else leakage) + earthing
    else:
        low_side = low + high / (1 + high * core_s) + earthing
    return np.diag([0, 1 / low_side])
