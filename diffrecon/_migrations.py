"""Opening what earlier releases stored. Each function takes a part of a file to the present format.

Version 2 only added to version 1. Version 3 adds a scan's weights, place and guesses, the exam, and whether a size
was stated.
"""

import importlib
import pickle
import pkgutil
from pathlib import Path
from typing import Any

from diffrecon import _checks

FORMAT_VERSION = 3
#: Up to version 2, objects held these arguments behind an underscore. Those of the first row may be weights.
_HIDDEN_TENSORS = {"_density", "_field_map", "_laminography", "_tilt", "_trajectory"}
_HIDDEN = _HIDDEN_TENSORS | {"_backend", "_segments", "_times", "_tolerance"}
_HIDDEN |= {"_complex", "_extend", "_normalize", "_original", "_spacing"}
#: After version 2, files went into folders and lost their underscore. These got another name too.
_RENAMED_FILES = {"_joseph": "rays_2d", "_rays": "rays_3d", "_models": "image_models", "_moving": "learned_geometry"}
_RENAMED_FILES |= {"_compiled": "kernel_autograd", "_scipy": "scipy_kernel", "_listmode": "list_mode"}
#: Up to version 2, these counted distances in pixels unless they had a spacing.
_SPACED = {"Gibbs", "Bowsher", "RelativeDifference", "TotalVariation", "FieldsOfExperts", "ConvexRidge"}
_SPACED |= {"LeastSquaresTV"}


def check_version(version: Any) -> int:
    if _checks.integer("the format version", version) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade diffrecon"
        )
    return version


def was_sized(stamp: dict[str, Any], spacing: Any, certain: bool = False) -> bool:
    """Whether a pixel size was stated. Up to version 2, a size of one stood for none, unless it was ``certain``."""
    return stamp.get("sized", certain or set(spacing) != {1.0})


def scan_was_sized(details: dict[str, Any]) -> bool:
    """Up to version 2, only a note told that a scan's pixel size was made up."""
    return details.get("sized", not any("pixel as 1 mm" in note or "of 1 mm" in note for note in details["notes"]))


def upgraded_solver(description: Any, version: int) -> Any:
    """Up to version 2, a formula that was not told to extend truncated views never did. Its model was trained so."""
    if isinstance(description, list):
        return [upgraded_solver(item, version) for item in description]
    if version >= 3 or not isinstance(description, dict):
        return description
    usual = {"extend": False} if description.get("type") in ("FBP", "DirectFourier") else {}
    upgraded = usual | {key: upgraded_solver(value, version) for key, value in description.items()}
    kind, reaches = upgraded.get("type"), upgraded.get("reach") or upgraded.get("nearest")
    if (kind in _SPACED or (kind == "KernelEM" and reaches)) and upgraded.get("spacing") is None:
        upgraded["spacing"] = 1.0
    return upgraded


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> None:
    """In place. The weights of an operator are named after its attributes."""
    if check_version(checkpoint.get("diffrecon_format", 1)) < 3:
        for name in ("state_dict", "current_model_state"):  # the second stands beside averaged weights
            if name in checkpoint:
                checkpoint[name] = {_weight_name(key): value for key, value in checkpoint[name].items()}
        if "diffrecon_arguments" in checkpoint:
            checkpoint["diffrecon_arguments"] = upgraded_solver(checkpoint["diffrecon_arguments"], 2)
        for key, state in list(checkpoint.get("callbacks", {}).items()):  # our own were Lightning's class
            if key.startswith("ModelCheckpoint") and Path(state["best_model_path"]).name in ("best.ckpt", "last.ckpt"):
                checkpoint["callbacks"][key.replace("Model", "Own", 1)] = checkpoint["callbacks"].pop(key)
    checkpoint["diffrecon_format"] = FORMAT_VERSION


def _weight_name(key: str) -> str:
    return ".".join(part[1:] if part in _HIDDEN_TENSORS and key.startswith("A.") else part for part in key.split("."))


class Unpickler(pickle.Unpickler):
    """For the parts of a checkpoint that hold a user's classes among ours. ``torch.load`` takes this whole module."""

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if not module.startswith("diffrecon."):
                raise
        return _moved(module, name)

    def load(self) -> Any:
        result = super().load()
        for thing in self.memo.copy().values():
            if any(kind.__module__.startswith("diffrecon.") for kind in type(thing).__mro__):
                _unhide(thing)
        return result


def _moved(old: str, name: str) -> Any:
    """A class or a function whose file has moved. Its old package and file go before others that have the name."""
    package, file = old.split(".")[1], old.rpartition(".")[2]
    ending = f".{_RENAMED_FILES.get(file, file.removeprefix('_'))}"
    modules = [found.name for found in pkgutil.walk_packages([str(Path(__file__).parent)], "diffrecon.")]
    for module in sorted(modules, key=lambda module: (module.split(".")[1] != package, not module.endswith(ending))):
        if "_kernels" not in module and hasattr(found := importlib.import_module(module), name):
            return getattr(found, name)
    raise pickle.UnpicklingError(f"it holds diffrecon's {name}, which this release lacks")


def _unhide(thing: Any) -> None:
    """A user's subclass keeps the old name too, which may be an attribute of its own."""
    state, is_ours = getattr(thing, "__dict__", {}), type(thing).__module__.startswith("diffrecon.")
    if state.get("_spacing", 1.0) is None and any(kind.__name__ in _SPACED for kind in type(thing).__mro__):
        state["spacing"] = 1.0
    for held in (state, *(state.get(name, {}) for name in ("_parameters", "_buffers", "_modules", "_followed"))):
        for key in _HIDDEN & held.keys():
            held.setdefault(key[1:], held.pop(key) if is_ours or held is not state else held[key])
    unsaved = state.get("_non_persistent_buffers_set", set())
    unsaved |= {key[1:] for key in _HIDDEN & unsaved}
