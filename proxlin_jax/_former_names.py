"""The names that modules had in earlier releases, by which pickled results refer to them."""

import sys

from . import _fitting
from ._fitting import curve_fit, fit, parameters

_FORMER = {
    "_entry.curve_fit": curve_fit,
    "_entry.fit": fit,
    "_statistics": _fitting,
    "_statistics.parameters": parameters,
}
sys.modules.update({f"{__package__}.{name}": module for name, module in _FORMER.items()})
