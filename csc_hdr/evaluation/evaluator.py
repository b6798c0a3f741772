"""Scoring methods on cases, under Lightning."""

import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import tqdm

from csc_hdr.camera.capture import Capture
from csc_hdr.core.distributed import Hardware, is_first_process, map_shares
from csc_hdr.core.errors import blame
from csc_hdr.core.tensors import as_real_tensor, check_image
from csc_hdr.evaluation.cases import Case
from csc_hdr.evaluation.dashboard import PICTURES, run_of, show_scene, show_scores
from csc_hdr.evaluation.provenance import camera_record, method_record, versions
from csc_hdr.evaluation.tables import Table, write_json
from csc_hdr.io.earlier_runs import occupying, set_aside
from csc_hdr.io.files import check_output, make_folder, write_bytes
from csc_hdr.methods.names import METHODS
from csc_hdr.metrics.scores import score

Methods = Mapping[str, Callable[[Capture], Any]]


class _Scored(NamedTuple):
    name: str
    camera: dict[str, Any]
    rows: list[dict[str, Any]]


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
    records = {name: method_record(method) for name, method in methods.items()}

    def work(share: Sequence[Case]) -> list[_Scored]:
        with SummaryWriter(folder / PICTURES) as dashboard:
            return [
                _score(case, methods, dashboard, cvvdp, is_first=index == 0)
                for index, case in enumerate(tqdm(share, unit="scene", disable=None))
            ]

    with occupying(folder, is_first_process()):
        if is_first_process():
            runs = {*METHODS, PICTURES, *map(run_of, [*methods, *_earlier_methods(folder)])}
            logs = [log for run in sorted(runs) for log in (folder / run).glob("events.out.*")]
            set_aside(folder, [folder / "results.json", folder / "results.md", *logs])
        try:
            shared = map_shares(cases, work, modules, hardware)
        finally:  # Lightning leaves them on the CPU
            for module, home in zip(modules, homes, strict=True):
                module.to(home)
        order = {case.name: index for index, case in enumerate(cases)}
        scored = sorted(shared.results, key=lambda scene: order[scene.name])
        table = Table(row for scene in scored for row in scene.rows)
        if shared.is_first_process:
            _write(table, {scene.name: scene.camera for scene in scored}, records, folder)
    return table if shared.is_first_process else Table()


def _device_of(method: object) -> torch.device:
    held = chain(method.parameters(), method.buffers()) if isinstance(method, nn.Module) else ()
    return next((tensor.device for tensor in held), torch.device("cpu"))


def _earlier_methods(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [
            str(m["method"]) for m in json.loads((folder / "results.json").read_bytes())["means"]
        ]
    return []


def _write(
    table: Table, cameras: dict[str, Any], records: dict[str, dict[str, str]], folder: Path
) -> None:
    scores = {"scenes": table, "means": [*table.means.values()]}
    sources = {"cameras": cameras, "methods": records, "versions": versions()}
    write_json(folder / "results.json", scores | sources)
    write_bytes(folder / "results.md", f"{table}\n".encode())
    show_scores(table, records, folder)


def _score(
    case: Case, methods: Methods, dashboard: SummaryWriter, cvvdp: bool, is_first: bool
) -> _Scored:
    capture, truth = case.load()
    results, rows = {}, []
    for name, method in methods.items():
        with blame(f"{name}, on {case.name}"):
            estimate, seconds = timed(method, _copy_for(method, capture))
            estimate = estimate.detach().to(truth, copy=True)[(None,) * (estimate.ndim == 3)]
            check_image(estimate, "its result")
            scores = score(estimate, truth, cvvdp=cvvdp)
            if is_first:  # that call also loaded kernels and planned FFTs
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    _, seconds = timed(method, _copy_for(method, capture))
        rows.append({"scene": case.name, "method": name, **scores, "seconds": seconds})
        results[name] = estimate
    show_scene(dashboard, case.name, capture.image, truth, results)
    return _Scored(case.name, camera_record(capture), rows)


def _copy_for(method: object, capture: Capture) -> Capture:
    """A method may work in place."""
    return capture.holding(image=capture.image.clone()).to(_device_of(method))
