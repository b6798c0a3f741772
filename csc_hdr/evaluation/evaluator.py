"""Scoring methods on cases, under Lightning, with a TensorBoard dashboard."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from csc_hdr.camera.capture import Capture
from csc_hdr.core.distributed import Hardware, is_first_process, map_shares
from csc_hdr.core.errors import blame
from csc_hdr.core.tensors import as_real_tensor, check_image
from csc_hdr.display import error_map, ssim_map, tone_map
from csc_hdr.display.figures import SRGB, bar_chart
from csc_hdr.evaluation.cases import Case
from csc_hdr.evaluation.tables import TITLES, Table, write_json
from csc_hdr.io.earlier_runs import occupying, set_aside
from csc_hdr.io.files import check_output, make_folder, write_bytes
from csc_hdr.methods.names import METHODS
from csc_hdr.metrics.scores import score

Methods = Mapping[str, Callable[[Capture], Any]]
_PICTURES = "pictures"


def timed(method: Callable[[Capture], Any], capture: Capture) -> tuple[Tensor, float]:
    """Return the result on the CPU, which waits for the device, and the seconds it took."""
    started = time.perf_counter()
    return as_real_tensor(method(capture), "its result").cpu(), time.perf_counter() - started


def score_cases(
    cases: Sequence[Case], methods: Methods, folder: Path, hardware: Hardware, cvvdp: bool = False
) -> Table:
    """Write `results.json`, `results.md` and a dashboard. Only the first process gets any rows."""
    check_output(make_folder(folder) / "results.json")
    modules = nn.ModuleList(method for method in methods.values() if isinstance(method, nn.Module))
    homes = [_device_of(module) for module in modules]

    def work(share: Sequence[Case]) -> list[dict[str, Any]]:
        with SummaryWriter(folder / _PICTURES) as dashboard:
            return [
                row
                for case in tqdm(share, unit="scene", disable=None)
                for row in _score(case, methods, dashboard, cvvdp)
            ]

    with occupying(folder, is_first_process()):
        if is_first_process():
            runs = {*METHODS, _PICTURES, *map(_run_of, [*methods, *_earlier_methods(folder)])}
            logs = [log for run in sorted(runs) for log in (folder / run).glob("events.out.*")]
            set_aside(folder, [folder / "results.json", folder / "results.md", *logs])
        try:
            shared = map_shares(cases, work, modules, hardware)
        finally:  # Lightning leaves them on the CPU
            for module, home in zip(modules, homes, strict=True):
                module.to(home)
        order = {case.name: index for index, case in enumerate(cases)}
        table = Table(sorted(shared.results, key=lambda row: order[row["scene"]]))
        if shared.is_first_process:
            _write(table, folder)
    return table if shared.is_first_process else Table()


def _device_of(method: object) -> torch.device:
    held = chain(method.parameters(), method.buffers()) if isinstance(method, nn.Module) else ()
    return next((tensor.device for tensor in held), torch.device("cpu"))


def _run_of(method: str) -> str:
    """Name the TensorBoard folder of a method's curves."""
    return quote(method, safe=" ").replace(".", "%2E") + "_" * (method in ("", _PICTURES))


def _earlier_methods(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [
            str(m["method"]) for m in json.loads((folder / "results.json").read_bytes())["means"]
        ]
    return []


def _write(table: Table, folder: Path) -> None:
    write_json(folder / "results.json", {"scenes": table, "means": [*table.means.values()]})
    write_bytes(folder / "results.md", f"{table}\n".encode())
    for method, mean in table.means.items():  # a run each, so that TensorBoard draws one chart
        with SummaryWriter(folder / _run_of(method)) as dashboard:
            for name in mean.keys() - {"method"}:
                dashboard.add_scalar(f"mean/{name}", mean[name], 0)
                for row in (row for row in table if row["method"] == method):
                    dashboard.add_scalar(f"{name}/{row['scene']}", row[name], 0)
    with SummaryWriter(folder / _PICTURES) as dashboard:
        dashboard.add_text("results", str(table))
        for name in ("pu21_psnr", "pu21_ssim"):
            dashboard.add_image(f"by_scene/{name}", SRGB.encode(_chart(table.with_means, name)[0]))


def _chart(rows: list[dict[str, Any]], metric: str) -> Tensor:
    """Draw a group of bars for each scene, and a colour for each method."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    groups = [rows[first : first + len(methods)] for first in range(0, len(rows), len(methods))]
    scenes = [{"scene": g[0]["scene"]} | {row["method"]: row[metric] for row in g} for g in groups]
    return bar_chart(scenes, "scene", methods, TITLES[metric])


def _score(
    case: Case, methods: Methods, dashboard: SummaryWriter, cvvdp: bool
) -> list[dict[str, Any]]:
    capture, truth = case.load()
    dashboard.add_image(f"{case.name}/capture", capture.image[0])
    pictures, rows = {"truth": tone_map(truth)}, []
    for method, reconstructor in methods.items():
        with blame(f"{method}, on {case.name}"):
            own = capture.holding(image=capture.image.clone())  # a method may work in place
            estimate, seconds = timed(reconstructor, own.to(_device_of(reconstructor)))
            estimate = estimate.detach().to(truth)[(None,) * (estimate.ndim == 3)]
            check_image(estimate, "its result")
            scores = score(estimate, truth, cvvdp=cvvdp)
        rows.append({"scene": case.name, "method": method, **scores, "seconds": seconds})
        pictures[method] = tone_map(estimate, like=truth)
        pictures[f"{method}_error"] = error_map(estimate, truth)
        pictures[f"{method}_ssim"] = ssim_map(estimate, truth)
    for tag, picture in pictures.items():
        dashboard.add_image(f"{case.name}/{tag}", SRGB.encode(picture[0]))
    return rows
