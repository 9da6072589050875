"""Large differential Riccati equations, solved over the whole horizon in low-rank tensor form.

>>> import dre_tt as dre
>>> problem = dre.Problem(A=[[0, 1], [0, 0]], B=[0, 1], t_final=20)
>>> dre.solve(problem).gain(0.0).round(4)
array([[1.    , 1.7321]])
"""

import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .api import *  # noqa: F403
else:
    # NumPy and SciPy load on first use, so that the command is ready for Ctrl-C before they do.
    def __getattr__(name: str) -> Any:
        if not name.startswith("_") or name == "__all__":
            if importlib.util.find_spec(f"{__name__}.{name}"):
                return importlib.import_module(f".{name}", __name__)
            api = importlib.import_module(".api", __name__)
            if name in ("__all__", *api.__all__):
                globals()[name] = getattr(api, name)
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
