"""An operator with other physics: ``A.replace``."""

import inspect
from collections.abc import Mapping
from typing import Any

from diffrecon import _checks
from diffrecon._modules import hold
from diffrecon._tensors import held
from diffrecon.operators.compiling.outside import eagerly
from diffrecon.operators.core.module import OperatorModule, parts_of

Shapes = Mapping[str, tuple[int, ...] | None]


class Replaceable(OperatorModule):
    @eagerly
    def replace(self, **changes: Any) -> Any:
        """The operator with other physics. It shares its tables and kernels with this one, so each batch can have one.

        Projectors take ``attenuation``, ``normalization`` and ``resolution``; list mode also ``events``, and SPECT only
        ``attenuation``. ``MRI`` takes ``mask``, ``coil_maps``, ``t2`` and ``field_map``, and along a trajectory also
        ``trajectory`` and ``density``. ``Warp`` takes ``displacement``, and ``Dynamic`` its ``basis``. An operator that
        is made of others passes each change on to those that take it. None removes an optional part.
        """
        self._check_replaceable(changes)
        other = self._shallow_copy()
        other._change(changes)
        return other

    def replaceable(self) -> Shapes:
        """The names that ``replace`` takes, each with the shape of one sample's array, or None if it has no fixed one.

        Override it to name attributes of your own operator, or what the operators inside it take. If you override
        ``replace`` instead, this lists its named arguments.
        """
        arguments = inspect.signature(self.replace).parameters.values()
        return {argument.name: None for argument in arguments if argument.kind is not argument.VAR_KEYWORD}

    def _check_replaceable(self, changes: Mapping[str, Any]) -> None:
        names = self.replaceable()
        for name in changes:
            if name not in names:
                offer = f"it takes {', '.join(names)}" if names else "its replaceable() names nothing"
                hint = _checks.suggestion(name, names)
                raise ValueError(f"{type(self).__name__} has no {name} to replace: {offer}{hint}")

    def _change(self, changes: Mapping[str, Any]) -> None:
        """Make the changes to this fresh copy: to its own attributes, or else to the operators inside it."""
        for name, value in changes.items():
            if name in self._parameters or name in self._buffers:
                hold(self, name, None if value is None else held(name, value))
            elif hasattr(self, name):
                setattr(self, name, value)
            elif not any(name in part.replaceable() for part in parts_of(self).values()):
                raise ValueError(f"{type(self).__name__}.replaceable() names {name}, but it holds no such attribute")
        inner = {name: value for name, value in changes.items() if not hasattr(self, name)}
        for key, part in parts_of(self).items():
            if taken := {name: value for name, value in inner.items() if name in part.replaceable()}:
                self._modules[key] = part.replace(**taken)
