"""Reconstructors by their methods' names."""

from pathlib import Path
from typing import Any

from csc_hdr.io.weights import load_filters
from csc_hdr.methods.names import BANK_METHODS
from csc_hdr.methods.trained import TrainedSolver
from csc_hdr.reconstructors.base import Reconstructor
from csc_hdr.reconstructors.csc import CSCHDRReconstructor


def make_reconstructor(
    method: str,
    *,
    filters: Path | None = None,
    iterations: int | None = None,
    weights: Path | None = None,
    preset: str | None = None,
    runtime: str | None = None,
    **options: Any,
) -> Reconstructor:
    """Make a method by its name. Each takes the arguments that apply to it."""
    if method == "unrolled":
        options["preset"] = preset or "default"
        trained = CSCHDRReconstructor.pretrained(weights, **options)
        if runtime == "openvino":
            from csc_hdr.methods.openvino_runtime import OpenVINOSolver

            assert isinstance(trained.solver, TrainedSolver)
            trained.solver = OpenVINOSolver(trained.solver)
        return trained
    if method in BANK_METHODS:
        return CSCHDRReconstructor(filters, method=method, iterations=iterations, **options)
    from csc_hdr import baselines

    if method == "patches":
        return baselines.PatchSparseCoding(load_filters(filters) if filters else None, **options)
    plain = {
        "interpolation": baselines.Interpolation,
        "nayar": baselines.NayarMitsunaga,
        "hajisharif": baselines.Hajisharif,
    }
    return plain[method](**options)
