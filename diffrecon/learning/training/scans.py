"""Measured scans as batches, each with its own operator."""

from collections.abc import Iterator
from typing import Any

from torch.utils.data import DataLoader

from diffrecon.learning.training.batches import Batch
from diffrecon.operators import LinearOperator
from diffrecon.scans import Scan

_SLICES = 4  # of a stack in one step, as in DataModule's batches


class OwnOperators:
    """Gives each batch the operator of the scan that it came from."""

    def __init__(self) -> None:
        self.operators: list[LinearOperator] = []

    def __call__(self, batch: Batch) -> LinearOperator:
        return self.operators[int(batch["scan"])].to(batch["y"].device)

    def batches_of(self, scan: Scan) -> Iterator[Batch]:
        if not isinstance(scan, Scan):
            raise TypeError(f"data that hold a dr.Scan must hold nothing else, got {type(scan).__name__}")
        if scan.blank is not None:
            raise ValueError("a scan holds counts and a blank; train on a dr.Scan of their line integrals")
        label, A = {"scan": str(len(self.operators))}, scan.projector()
        self.operators.append(A)
        arrays = {"y": scan.data} | ({} if scan.background is None else {"background": scan.background})
        arrays = {key: array.expand_as(scan.data) for key, array in arrays.items()}
        if A.own_batch(scan.data):  # such as each slice's coil maps, which must stay with their slices
            yield arrays | label
            return
        for parts in zip(*(array.reshape(-1, *A.range_shape).split(_SLICES) for array in arrays.values())):
            yield dict(zip(arrays, parts)) | label


def _holds_scans(data: Any) -> bool:
    return isinstance(data, Scan) or (isinstance(data, (list, tuple)) and any(map(_holds_scans, data)))


def as_batches(data: Any, A: Any) -> tuple[Any, Any]:
    """Loaders and their operators, if the data are a list of scans, or a tuple of such lists. Else both as they are."""
    if not _holds_scans(data):
        return data, A
    if A is not None:
        raise ValueError("each scan brings its own operator, so leave out A")
    has_splits = isinstance(data, tuple) and all(isinstance(split, (list, tuple)) for split in data)
    splits, own = data if has_splits else [[data] if isinstance(data, Scan) else data], OwnOperators()
    batches: list[Any] = [[batch for scan in split for batch in own.batches_of(scan)] for split in splits]
    return tuple(DataLoader(split, batch_size=None, shuffle=k == 0) for k, split in enumerate(batches)), own
