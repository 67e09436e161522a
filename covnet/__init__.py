"""Covariance networks: the covariance of random fields without the dense matrix."""

# These cannot be loaded once the main thread has ended, and another thread may need them then.
import concurrent.futures.process  # noqa: F401
import concurrent.futures.thread  # noqa: F401
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._aliases import MOVED as _MOVED
from ._aliases import Aliases as _Aliases

if TYPE_CHECKING:
    from ._analysis.coupling import mca
    from ._analysis.groups import compare
    from .domain import Fields
    from .estimator import CovNet, load
    from .records import fill
    from .rotation import rotate
    from .selection import CovNetCV
    from .uncertainty import bootstrap

__version__ = "0.1.0"  # nbdev reads it here, and a test holds it to that of settings.ini
__all__ = ["CovNet", "CovNetCV", "Fields", "bootstrap", "compare", "fill", "load", "mca", "rotate"]

_HOMES = {
    "CovNet": "estimator",
    "CovNetCV": "selection",
    "Fields": "domain",
    "bootstrap": "uncertainty",
    "compare": "_analysis.groups",
    "fill": "records",
    "load": "estimator",
    "mca": "_analysis.coupling",
    "rotate": "rotation",
}
_MODULES = ("baselines", "climate", "datasets", "fmri", "kernels", "plots", "simulation", "widgets")

sys.meta_path.insert(0, _Aliases())


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `import covnet` does not wait for torch.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _MODULES or name in _MOVED:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
