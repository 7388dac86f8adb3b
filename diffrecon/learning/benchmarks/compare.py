"""Models beside a benchmark's tuned classical methods: the rows of a table, and a figure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from diffrecon import plot
from diffrecon.learning.benchmarks.base import Benchmark, Change, Method, Rival, Scores
from diffrecon.learning.benchmarks.rivals import best_settings
from diffrecon.learning.training.batches import Batch
from diffrecon.priors import needs_guide, uses_guide

_SHOWN = 3  # scans in the figure


class Row(NamedTuple):
    method: str
    note: str
    scores: Scores


class Comparison(NamedTuple):
    rows: list[Row]
    scored_on: str
    figure: Any


def tuned(data: Benchmark, rival: Rival, count: int | None) -> tuple[Method, str]:
    """With the settings that do best on validation scans, and those settings in words."""
    batches = list(data._batches("validation", min(count or data._tuned_on, data._tuned_on)))

    def merit(**settings: Any) -> float:
        return data._merit(data._mean_scores(rival.build(**settings), batches))

    settings = best_settings(merit, rival.choices)
    return rival.build(**settings), ", ".join(f"{name} {value}" for name, value in settings.items())


def compare(
    data: Benchmark,
    models: Mapping[str, nn.Module],
    split: str,
    count: int | None = None,
    classical: bool = True,
    say: Callable[[str], None] = lambda _: None,
) -> Comparison:
    def scans(change: Change = dict) -> Iterator[Batch]:
        return map(change, data._batches(split, count))

    shown = list(data._batches(split, _SHOWN))  # first, so that a split that is missing wastes no time
    methods: dict[str, Method] = {}
    rows = []
    for model in models.values():  # likewise a model that does not suit the scans
        data._reconstruct(model, shown[0])
    for name, rival in data._rivals().items() if classical else ():
        say(f"tuning and scoring {name}")
        methods[name], note = tuned(data, rival, count)
        rows.append(Row(name, note, data._mean_scores(methods[name], scans())))
    for name, model in models.items():
        say(f"scoring {name}")
        methods[name] = model
        weights = sum(parameter.numel() for parameter in model.parameters())
        rows.append(Row(name, f"{weights:,} weights", data._mean_scores(model, scans())))
        for condition, change in data._variants.items() if uses_guide(model) else ():
            if "guide" in change(shown[0]) or not needs_guide(model):
                rows.append(Row(name, condition, data._mean_scores(model, scans(change))))
    rows += [Row(name, "published", dict(scores)) for name, scores in data._published.items()]
    total = len(data._examples(split))
    return Comparison(rows, f"{min(count or total, total):,} of {total:,} {split} scans", _draw(data, methods, shown))


def _draw(data: Benchmark, methods: Mapping[str, Method], batches: list[Batch]) -> Any:
    rows: list[Sequence[Tensor]] = []
    for batch in batches:
        rows += zip(batch["x"], *(data._reconstruct(method, batch) for method in methods.values()))
    return beside_the_truth(rows, ["truth", *methods])


def beside_the_truth(rows: Sequence[Sequence[Tensor]], titles: Sequence[str]) -> Any:
    """Each row begins with its truth, and is in units of that one's largest value. Volumes show their middle slice."""
    rows = [[x[len(x) // 2] if x.ndim == 3 else x for x in row] for row in rows]
    figure = plot.images([x / row[0].max() for row in rows for x in row], columns=len(rows[0]), window=(0, 1))
    for panel, title in zip(figure.axes, titles):
        plot.set_title(panel, title)
    return figure
