"""The statistics of 1,000 random small fits each, beside SciPy, ODRPACK and exact profiles."""

import collections

from ..problems import random_fits
from ..problems.random_fits import CURVES, FAMILIES, OTHER_MINIMUM, OUTCOMES, PLATEAU, WRONG
from ..report import Report

_COMPARISONS = {
    "standard errors; SciPy": (random_fits.standard_errors, list(FAMILIES)),
    "errors in x; ODRPACK": (random_fits.errors_in_x, list(FAMILIES)),
    "profile intervals; a grid": (random_fits.profiles, CURVES),
}


def main(report: Report) -> None:
    """Count each outcome, and list the cases to look into."""
    report.header("statistic; peer", *OUTCOMES)
    suspects = []
    for title, (compare, names) in _COMPARISONS.items():
        cases = sorted((names[k % len(names)], k // len(names)) for k in range(report.scaled(1000)))
        outcomes = {case: compare(*case) for case in cases}
        counts = collections.Counter(outcomes.values())
        report.row(title, *(counts[outcome] for outcome in OUTCOMES))
        suspects += [
            f"`{compare.__name__}{case}`: {outcome}."
            for case, outcome in outcomes.items()
            if outcome in (PLATEAU, OTHER_MINIMUM, WRONG)
        ]
    report.note(" ".join(["Half of the starts are all ones, and half are rough.", *suspects]))
