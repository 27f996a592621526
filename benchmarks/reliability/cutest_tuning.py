"""The half of the small CUTEst problems that the default method may be tuned on."""

from ..report import Report
from .cutest import run


def main(report: Report) -> None:
    """Run it beside SciPy and IPOPT."""
    run(report, held_out=False)
