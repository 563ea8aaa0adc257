"""The libraries of the `[formats]` extra, imported at their first use, and the lock on NetCDF."""

import importlib
import threading
from typing import TYPE_CHECKING, Any

from hdm_jax.errors import InputError

# The NetCDF library crashes if two threads use it, and xarray's own lock covers only the values.
NETCDF_LOCK = threading.RLock()


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # Tools that inspect a module must not import anything.
            raise AttributeError(attribute)
        try:
            return getattr(importlib.import_module(self._name), attribute)
        except ImportError as error:
            raise InputError(
                f"Files of fields need {self._name.partition('.')[0]}. Install hdm-jax with its "
                "[formats] extra (pip install '.[formats]' in the checkout)."
            ) from error


if TYPE_CHECKING:
    import cf_units
    import netCDF4
    import pandas as pd
    import xarray as xr
    from cf_xarray import criteria
else:
    cf_units, netCDF4, pd, xr = map(_Lazy, ["cf_units", "netCDF4", "pandas", "xarray"])
    criteria = _Lazy("cf_xarray.criteria")

__all__ = ["NETCDF_LOCK", "cf_units", "criteria", "netCDF4", "pd", "xr"]
