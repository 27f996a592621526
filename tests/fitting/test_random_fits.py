"""Each statistic of random small fits, beside SciPy, ODRPACK or an exact profile.

`python -m benchmarks fit_statistics` runs 1,000 cases of each.
"""

import pytest

from benchmarks.problems import random_fits
from benchmarks.problems.random_fits import AGREES, CURVES, FAMILIES, OTHER_MINIMUM, WRONG

SEEDS = range(8)


def check(compare, name):
    outcomes = [compare(name, seed) for seed in SEEDS]
    assert WRONG not in outcomes and OTHER_MINIMUM not in outcomes
    assert outcomes.count(AGREES) >= len(SEEDS) / 2


@pytest.mark.parametrize("name", FAMILIES)
def test_standard_errors_agree_with_scipy(name):
    check(random_fits.standard_errors, name)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow(but=["line", "pole"])
def test_errors_in_x_agree_with_odrpack(name):
    check(random_fits.errors_in_x, name)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.slow(but=["saturation"])
def test_profiles_agree_with_a_grid(name):
    check(random_fits.profiles, name)
