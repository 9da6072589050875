"""Files of the format versions 1 to 3, as the arrays of version 4. Version 1 is a part of version 2."""

import json
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..dense.square_roots import Factor, factor_of
from ..time.piecewise import Piecewise

PANEL_NODES = np.arange(11) / 10


def upgraded(old: Mapping[str, Any], version: int) -> Mapping[str, Any]:
    """The arrays of a file of an earlier version, as those of the present one."""
    return _from_version_3(old if version == 3 else _from_version_2(old))


def _from_version_3(old: Mapping[str, Any]) -> Mapping[str, Any]:
    """The arrays of version 3 as those of version 4. Its truncation measured all rows of the gain together."""
    new: dict[str, Any] = {"format_version": 4}
    if "view_left" in old:
        ones = np.ones((1, len(old["view_left"])))
        new |= {"view_floor": old["view_floor"] * ones, "view_scales": ones}
    return ChainMap(new, old)  # type: ignore[arg-type]


def _from_version_2(old: Mapping[str, Any]) -> Mapping[str, Any]:
    """The arrays of version 3. Version 2 stored polynomials by their series, and not by their values at nodes."""
    new: dict[str, Any] = {"kind": json.loads(str(old["report"]))["scheme"]}
    for name in [key.removesuffix("_series") for key in old if key.endswith("_series")]:
        pieces = Piecewise.from_series(old[f"{name}_edges"], old[f"{name}_series"])
        new |= {f"{name}_nodes": pieces.nodes, f"{name}_values": pieces.rows}
    if "functions_edges" in old:
        new["functions_core"] = np.zeros(0)
    if "panel_edges" in old:
        new |= _small_equation(old)
    return ChainMap(new, old)  # type: ignore[arg-type]


def _small_equation(old: Mapping[str, Any]) -> dict[str, Any]:
    """Version 2 kept it with unit weights, and for held inputs as the discrete equation of a step."""
    stepwise, signed, last = "step_gains" in old, "signs_inputs" in old, old["small_last"]
    sizes = {"inputs": old["small_B"].shape[1], "running": len(old["small_C"]), "terminal": last.shape[1]}
    signs = {name: old[f"signs_{name}"] if signed else np.ones(size) for name, size in sizes.items()}
    first = factor_of(old["small_first"], indefinite=True) if signed else Factor(old["small_first"])
    return {
        "gains_edges": old["panel_edges"],
        "gains_nodes": np.ones(1) if stepwise else PANEL_NODES,
        "gains_values": old["step_gains" if stepwise else "panel_gains"],
        "small_kind": "discrete" if stepwise else "exact",
        "small_original": False,
        "small_Cf": last.T,
        "small_Q": np.diag(signs["running"]),
        "small_R": np.diag(signs["inputs"]),
        "small_N": np.zeros((sizes["running"], sizes["inputs"])),
        "small_Qf_root": np.eye(sizes["terminal"]),
        "small_Qf_signs": signs["terminal"],
        "small_first_root": first.columns,
        "small_first_signs": first.all_signs,
    }
