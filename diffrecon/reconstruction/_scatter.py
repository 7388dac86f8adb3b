"""PET's scatter, where the scan has a map and its background lacks it."""

from dataclasses import replace

from diffrecon.emission import NoScatterEstimate, estimate_scatter
from diffrecon.reconstruction._account import note
from diffrecon.scans import Scan


def with_scatter(scan: Scan, wanted: bool | None) -> Scan:
    """With None, it is estimated wherever it can be. A list with frames waits until each frame is solved."""
    if wanted is False and scan.modality == "spect":  # whose background came from the windows beside the peak
        return replace(scan, background=None)
    lacks_it = (
        scan.modality == "pet" and scan.attenuation is not None and (scan.background is None or scan.randoms_only)
    )
    if wanted is None and scan.modality == "pet" and scan.attenuation is not None and not lacks_it:
        note(scan, "took the background to hold the scatter; if it is randoms alone, pass `scatter=True`")
    if not (lacks_it if wanted is None else wanted) or (scan.frames is not None and hasattr(scan.geometry, "events")):
        return scan
    try:
        scatter = estimate_scatter(scan)
    except NoScatterEstimate as reason:
        if wanted:
            raise
        note(scan, f"estimated no scatter, since {reason}")
        return scan
    share = (
        ""
        if hasattr(scan.geometry, "events")
        else f", as {float(scatter.sum() / scan.data.detach().sum()):.0%} of the counts"
    )
    note(scan, f"estimated the scatter from the map, and scaled it to the lines beside the body{share}")
    background = scatter if scan.background is None else scatter + scan.background.to(scatter)
    return replace(scan, background=background, randoms_only=False)
