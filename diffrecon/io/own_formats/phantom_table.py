"""A phantom as a text table: a row for each shape."""

import re
from pathlib import Path

from diffrecon._migrations import FORMAT_VERSION, check_version
from diffrecon.io._files import PathLike, existing, reading
from diffrecon.io._text import parse_number, read_table, read_text
from diffrecon.phantoms import Box, Cylinder, Ellipse, Ellipsoid, Phantom, Rectangle, Triangle

_TYPES = {1: Ellipse, 2: Rectangle, 3: Triangle, 4: Ellipsoid, 5: Cylinder, 6: Box}


def _columns(axes: int) -> list[str]:
    return [*"xyz"[:axes], *"abc"[:axes], "orientation", "type", "density"]


def _named_columns(text: str, width: int) -> list[int] | slice:
    """Where a header puts our columns, or else all of them as they come."""
    for line in text.lower().split("\n"):
        names = re.findall(r"\w+", line)
        wanted = _columns(3 if "z" in names else 2)
        if len(names) == width and set(wanted) <= set(names):
            return [names.index(name) for name in wanted]
    return slice(None)


def write_table(path: Path, phantom: Phantom) -> None:
    axes = 3 if phantom.shapes and phantom.shapes[0].ndim == 3 else 2
    numbers = {kind: number for number, kind in _TYPES.items()}
    lines = [f"# diffrecon format {FORMAT_VERSION}", *([] if phantom.unit is None else [f"# unit {phantom.unit!r}"])]
    lines.append("\t".join(["object", *_columns(axes)]))
    for k, shape in enumerate(phantom.shapes, 1):
        lines.append(
            "\t".join(map(repr, (k, *shape.center, *shape.size, shape.angle, numbers[type(shape)], shape.density)))
        )
    path.write_text("\n".join([*lines, ""]), "utf-8")


def _setting(text: str, name: str) -> float | None:
    found = re.search(rf"^[\s\"']*#\s*{name}[\s:=]+([-+.,\deE]*\d)", text, re.MULTILINE | re.IGNORECASE)
    return parse_number(found[1]) if found else None


def load_phantom(path: PathLike) -> Phantom:
    """Read a table of an optional number, x, y, two sizes, the angle in radians, the type and the density.

    Types 1 to 3 are ``Ellipse``, ``Rectangle`` and ``Triangle``. Types 4 to 6 are ``Ellipsoid``, ``Cylinder`` and
    ``Box``, which add z and a third size. A line ``# unit 1.0`` gives the unit of length in mm; without it the phantom
    fits the grid. Under a header with the names that ``dr.save`` writes, the columns may come in any order.

    Example:
        >>> dr.save("head.txt", dr.phantoms.dutta_2())
        >>> dr.load_phantom("head.txt") == dr.phantoms.dutta_2()
        True
    """
    with reading(path := existing(path), "a phantom table"):
        text = read_text(path)
        check_version(int(_setting(text, "diffrecon format") or FORMAT_VERSION))
        table = read_table(text)
        table = table[:, _named_columns(text, table.shape[1])]
        if not 7 <= table.shape[1] <= 10:
            raise ValueError(
                f"a row must have 7 numbers, or 9 in 3D, after an optional object number; got {table.shape[1]}"
            )
        shapes, axes = [], (table.shape[1] - 3) // 2
        for k, (*place, angle, kind, density) in enumerate(table[:, -2 * axes - 3 :].tolist(), 1):
            if kind not in _TYPES or _TYPES[kind].ndim != axes:
                raise ValueError(f"object {k} must have type {'1, 2 or 3' if axes == 2 else '4, 5 or 6'}, got {kind:g}")
            try:
                shapes.append(_TYPES[kind](place[:axes], place[axes:], angle, density))
            except ValueError as error:
                raise ValueError(f"object {k}: {error}") from None
        return Phantom(shapes, _setting(text, "unit"))
