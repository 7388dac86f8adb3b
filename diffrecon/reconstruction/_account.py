"""What a reconstruction did and left out, in words."""

import diffrecon as dr


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def method_used(name: str, solver: dr.Solver) -> str:
    if isinstance(solver, dr.Extrapolated):
        return f"{method_used(name, solver.solver)}, extrapolated"
    parts = []
    if isinstance(solver, dr.FBP):
        parts.append(f"the {solver.filter} filter")
    if "extend=True" in repr(solver):
        parts.append("the truncated views extended")
    if isinstance(solver, dr.IterativeSolver):
        parts.append(("at most " if solver.stop else "") + _counted(solver.iterations, "iteration"))
    if isinstance(subsets := getattr(solver, "subsets", None), int):
        parts.append(_counted(subsets, "subset"))
    return f"method: {name}" + (f", with {' and '.join(parts)}" if parts else "")


def physics_left_out(scan: dr.Scan, solver: dr.Solver) -> list[str]:
    """Of an emission scan, as a list of at most one sentence."""
    if scan.modality not in ("pet", "spect"):
        return []
    ignored = scan.modality == "spect" and isinstance(solver, (dr.FBP, dr.DirectFourier))
    absent = {"attenuation (--attenuation)": scan.attenuation is None and not isinstance(solver, dr.MLAA)}
    if scan.modality == "pet":
        # One weight for each plane, as a reader may give, says nothing of single detectors.
        is_coarse = scan.normalization is None or scan.normalization.squeeze().ndim < 2
        scanner = getattr(scan.geometry, "scanner", scan.geometry)
        if hasattr(scanner, "efficiencies"):  # whose pairs lie along one axis
            is_coarse = scan.normalization is None and scanner.efficiencies is None
        absent["the detectors' efficiencies"] = is_coarse
        absent["randoms and scatter"] = scan.background is None
    else:
        absent["the collimator's blur (--collimator)"] = getattr(scan.geometry, "collimator", None) is None
        absent["scatter"] = scan.background is None and getattr(scan.geometry, "scatter", None) is None
    names = [name for name, is_absent in absent.items() if is_absent]
    if ignored:
        names = [f"attenuation and the collimator's blur, which {type(solver).__name__} cannot model"]
        names += ["scatter"] * (scan.background is None)
    return [f"not modelled: {'; '.join(names)}"] if names else []
