"""Profiles and convergence."""

from collections.abc import Mapping

from diffrecon import _checks
from diffrecon.evaluation import History
from diffrecon.plot._figure import Figure, panels
from diffrecon.plot._images import Named, named
from diffrecon.plot._text import set_legend


def profiles(images: Named, row: int | None = None, column: int | None = None) -> Figure:
    """The images' values along one row and one column, by default the middle ones.

    Example:
        >>> figure = dr.plot.profiles({"truth": torch.eye(8), "result": torch.eye(8) / 2}, row=2)
    """
    items = named(images)
    rows, columns = items[0][1].shape
    row = _checks.integer("row", rows // 2 if row is None else row, 0, rows - 1)
    column = _checks.integer("column", columns // 2 if column is None else column, 0, columns - 1)
    figure, (across, down) = panels(1, 2, 5)
    for _, data in items:
        across.plot(data[row], linewidth=1)
        down.plot(data[:, column], linewidth=1)
    across.set(title=f"row {row}", xlabel="column")
    down.set(title=f"column {column}", xlabel="row")
    set_legend(across, across.lines, [name for name, _ in items])
    return figure


def convergence(histories: History | Mapping[str, History]) -> Figure:
    """The likelihood, residual and error of ``dr.evaluation.history`` against the iteration, averaged over a batch.

    Example:
        >>> record = dr.evaluation.history(dr.MLEM(5), torch.tensor([1.0, 2.0]), dr.MatrixOperator(torch.eye(2)))
        >>> figure = dr.plot.convergence({"MLEM": record})
    """
    runs = histories if isinstance(histories, Mapping) else {"": histories}
    fields = [
        f for f in ("log_likelihood", "residual", "error") if any(getattr(h, f) is not None for h in runs.values())
    ]
    figure, axes = panels(1, len(fields), 4)
    lines = {}
    for panel, field in zip(axes, fields):
        for k, (name, run) in enumerate(runs.items()):
            if (values := getattr(run, field)) is not None:
                means = values.reshape(len(values), -1).mean(1).cpu()
                (lines[name],) = panel.plot(range(1, len(values) + 1), means, f"C{k}")
        panel.set(xlabel="iteration", title=field.replace("_", "-"))
    set_legend(axes[-1], list(lines.values()), list(lines))
    return figure
