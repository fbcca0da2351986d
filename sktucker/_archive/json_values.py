"""Parameters and attributes as JSON, with their arrays kept beside it."""

from __future__ import annotations

import inspect
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn import model_selection

from .._estimators.parameters import EMBEDDINGS
from .._kernels.backend import backend_name, to_numpy
from .._max_size import MaxSize
from ..embeddings import Embedding

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_SPLITTERS = (
    "GroupKFold", "GroupShuffleSplit", "KFold", "LeaveOneGroupOut", "LeaveOneOut",
    "LeavePGroupsOut", "LeavePOut", "PredefinedSplit", "RepeatedKFold", "RepeatedStratifiedKFold",
    "ShuffleSplit", "StratifiedGroupKFold", "StratifiedKFold", "StratifiedShuffleSplit",
    "TimeSeriesSplit",
)  # fmt: skip

_NAN = "NaN"
"""JSON has no NaN, so one is written as the array of this name, which any release can read."""
_INFINITY = "1e999"
"""JSON has no infinity, but this valid number is read as one."""


def to_json(data: Any) -> str:
    """Write what `to_plain` returned as standard JSON."""
    text_or_infinity = r'("[^"\\]*(?:\\.[^"\\]*)*")|Infinity'
    return re.sub(text_or_infinity, lambda found: found[1] or _INFINITY, json.dumps(data))


def to_plain(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return `value` as JSON data, adding its arrays to `arrays` under `name`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        arrays[_NAN] = np.array(math.nan)
        return {"array": _NAN}
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": to_plain(value.tolist(), name, arrays)}
    if isinstance(value, np.ndarray) or backend_name(value) != "numpy":
        array = to_numpy(value)
        # NumPy cannot save the metadata of a dtype, which pandas and h5py attach.
        arrays[name] = array if array.dtype.metadata is None else array.view(array.dtype.str)
        return {"array": name}
    if isinstance(value, (list, tuple, range)):
        items = [to_plain(item, f"{name}.{at}", arrays) for at, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {
            "dict": {key: to_plain(item, f"{name}.{key}", arrays) for key, item in value.items()}
        }
    if isinstance(value, np.random.RandomState):
        return {"RandomState": to_plain(value.get_state(legacy=False), name, arrays)}
    if isinstance(value, np.random.Generator):
        return {"Generator": to_plain(value.bit_generator.state, name, arrays)}
    if type(value) is MaxSize:
        return {"MaxSize": to_plain([value.size, value.axes], name, arrays)}
    for family, kind in EMBEDDINGS.items():
        if type(value) is kind:
            return {"embedding": family}
    if any(type(value) is getattr(model_selection, splitter) for splitter in _SPLITTERS):
        known = vars(value) | getattr(value, "cvargs", {})  # where repeated ones keep n_splits
        params = {key: known[key] for key in inspect.signature(type(value)).parameters}
        parts = [type(value).__name__, params]
        if requests := metadata_requests(value):
            parts.append(requests)  # Older releases read only the first two.
        return {"splitter": to_plain(parts, name, arrays)}
    cure = "Use joblib.dump"
    if isinstance(value, Embedding):
        cure += ", or set_params(embedding='srht') first, which leaves the fit as it is"
    raise ValueError(
        f"Cannot save {name}: the format has no way to represent a {type(value).__name__}, "
        f"since loading must never run its code. {cure}."
    )


def from_plain(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Undo `to_plain`."""
    if isinstance(data, list):
        return [from_plain(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if (kind, content) == ("array", _NAN):
        return math.nan
    if kind == "array":
        array = arrays[content]
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if kind == "embedding":
        return EMBEDDINGS[content]()
    if kind == "dict":
        return {key: from_plain(item, arrays) for key, item in content.items()}
    content = from_plain(content, arrays)
    if kind == "tuple":
        return tuple(content)
    if kind == "splitter" and content[0] in _SPLITTERS:
        return with_requests(getattr(model_selection, content[0])(**content[1]), *content[2:])
    if kind == "MaxSize":
        return MaxSize(*content)
    if kind == "objects":
        return np.array(content, dtype=object)
    if kind in ("RandomState", "Generator") and content["bit_generator"] in _BIT_GENERATORS:
        bits = getattr(np.random, content["bit_generator"])(0)
        if kind == "Generator":
            bits.state = content
            return np.random.Generator(bits)
        legacy = np.random.RandomState(bits)
        legacy.set_state(content)
        return legacy
    raise ValueError(f"it holds a value of the unknown kind {kind!r}")


def metadata_requests(consumer: Any) -> dict[str, dict[str, Any]]:
    """Return what calls such as `set_split_request` have asked for, by method and parameter."""
    requests = vars(consumer).get("_metadata_request")
    return {} if requests is None else dict(requests._serialize())


def with_requests(consumer: Any, requests: dict[str, dict[str, Any]] | None = None) -> Any:
    """Undo `metadata_requests`. Unlike the public setters, this works with routing turned off."""
    for method, aliases in (requests or {}).items():
        consumer._metadata_request = consumer._get_metadata_request()
        for param, alias in aliases.items():
            getattr(consumer._metadata_request, method).add_request(param=param, alias=alias)
    return consumer
