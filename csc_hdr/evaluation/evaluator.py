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
from csc_hdr.display.figures import SRGB, bar_chart
from csc_hdr.distributed import Hardware, is_first_process, map_shares
from csc_hdr.evaluation.cases import Case
from csc_hdr.evaluation.tables import TITLES, markdown_table, means_by, write_json
from csc_hdr.io.earlier_runs import occupying, set_aside
from csc_hdr.io.files import check_output, make_folder, write_bytes
from csc_hdr.methods.names import METHODS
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
    with occupying(folder, is_first_process()):
        if is_first_process():
            logs = [
                log
                for name in (*METHODS, "pictures")
                for log in folder.glob(f"{name}/events.out.*")
            ]
            set_aside(folder, [folder / "results.json", folder / "results.md", *logs])
        return _evaluate(cases, methods, folder, hardware)


def _evaluate(
    cases: Sequence[Case], methods: Mapping[str, nn.Module], folder: Path, hardware: Hardware
) -> str | None:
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
    labelled = [*rows, *({"scene": "mean", **mean} for mean in means)]
    table = markdown_table(labelled)
    write_json(folder / "results.json", {"scenes": rows, "means": means})
    write_bytes(folder / "results.md", f"{table}\n".encode())
    for mean in means:  # a run per method, so that TensorBoard draws them in one chart
        with SummaryWriter(folder / mean["method"]) as dashboard:
            for name in (*METRICS, "seconds"):
                dashboard.add_scalar(f"mean/{name}", mean[name], 0)
                for row in rows:
                    if row["method"] == mean["method"]:
                        dashboard.add_scalar(f"{name}/{row['scene']}", row[name], 0)
    with SummaryWriter(folder / "pictures") as dashboard:
        dashboard.add_text("results", table)
        for name in METRICS[:2]:
            dashboard.add_image(f"by_scene/{name}", SRGB.encode(_chart(labelled, name)[0]))
    return table


def _chart(rows: list[dict[str, Any]], metric: str) -> Tensor:
    """A group of bars for each scene, and a colour for each method."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    groups = [rows[first : first + len(methods)] for first in range(0, len(rows), len(methods))]
    scenes = [{"scene": g[0]["scene"]} | {row["method"]: row[metric] for row in g} for g in groups]
    return bar_chart(scenes, "scene", methods, TITLES[metric])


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
