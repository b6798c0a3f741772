"""Scoring methods on cases, under Lightning, with a TensorBoard dashboard."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from csc_hdr.camera.capture import Capture
from csc_hdr.display import error_map, ssim_map, tone_map
from csc_hdr.display.figures import SRGB
from csc_hdr.distributed import Hardware, map_shares
from csc_hdr.evaluation.cases import Case
from csc_hdr.evaluation.tables import markdown_table, means_by, write_json
from csc_hdr.io.files import check_output, make_folder, write_bytes
from csc_hdr.metrics.scores import METRICS, score


def timed(reconstructor: nn.Module, capture: Capture) -> tuple[Tensor, float]:
    """The result on the CPU, which also waits for the device, and the seconds that it took."""
    started = time.perf_counter()
    return reconstructor(capture).cpu(), time.perf_counter() - started


def evaluate(
    cases: Sequence[Case], methods: Mapping[str, nn.Module], folder: Path, hardware: Hardware
) -> str | None:
    """Write `results.json`, `results.md` and a dashboard. The first process gets the table back."""
    check_output(make_folder(folder) / "results.json")

    def work(share: Sequence[Case]) -> list[dict[str, Any]]:
        with SummaryWriter(folder / "pictures") as dashboard:
            return [
                row
                for case in tqdm(share, unit="scene", disable=None)
                for row in _score(case, methods, dashboard)
            ]

    shared = map_shares(cases, work, nn.ModuleDict(methods), hardware)
    if not shared.is_first_process:
        return None
    order = {case.name: index for index, case in enumerate(cases)}
    rows = sorted(shared.results, key=lambda row: order[row["scene"]])
    means = means_by(rows, "method")
    table = markdown_table([*rows, *({"scene": "mean", **mean} for mean in means)])
    write_json(folder / "results.json", {"scenes": rows, "means": means})
    write_bytes(folder / "results.md", f"{table}\n".encode())
    for mean in means:  # a run per method, so that TensorBoard draws them in one chart
        with SummaryWriter(folder / mean["method"]) as dashboard:
            for name in (*METRICS, "seconds"):
                dashboard.add_scalar(f"mean/{name}", mean[name], 0)
                for row in rows:
                    if row["method"] == mean["method"]:
                        dashboard.add_scalar(f"by_scene/{name}", row[name], order[row["scene"]])
    with SummaryWriter(folder / "pictures") as dashboard:
        dashboard.add_text("results", table)
    return table


def _score(
    case: Case, methods: Mapping[str, nn.Module], dashboard: SummaryWriter
) -> list[dict[str, Any]]:
    capture, truth = case.load()
    dashboard.add_image(f"{case.name}/capture", capture.image[0])
    pictures, rows = {"truth": tone_map(truth)}, []
    for method, reconstructor in methods.items():
        estimate, seconds = timed(reconstructor, capture)
        rows.append(
            {"scene": case.name, "method": method, **score(estimate, truth), "seconds": seconds}
        )
        pictures[method] = tone_map(estimate, like=truth)
        pictures[f"{method}_error"] = error_map(estimate, truth)
        pictures[f"{method}_ssim"] = ssim_map(estimate, truth)
    for tag, picture in pictures.items():
        dashboard.add_image(f"{case.name}/{tag}", SRGB.encode(picture[0]))
    return rows
