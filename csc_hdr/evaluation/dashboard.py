"""The TensorBoard dashboard of an evaluation. Each method is a run, and so are the pictures.

TensorBoard sorts cards by their tags and opens the first groups, so the summary's tags sort first.
"""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import numpy as np
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from csc_hdr.display import error_map, ssim_map, tone_map
from csc_hdr.display.figures import SRGB, bar_chart, new_figure, render
from csc_hdr.evaluation.tables import TITLES, Table

PICTURES = "pictures"
_CARD = 304, 212  # TensorBoard would drop pixels of a larger picture, and minus signs with them
_FONT = 8
_SCENES_ON_A_CARD, _LONGEST_NAME = 10, 16
_FORMATS = {"pu21_psnr": "{:.2f} dB", "pu21_ssim": "{:.4f}"}


def run_of(method: str) -> str:
    """Name the TensorBoard folder of a method's scores."""
    return quote(method, safe=" ").replace(".", "%2E") + "_" * (method in ("", PICTURES))


def show_scene(
    writer: SummaryWriter, name: str, codes: Tensor, truth: Tensor, results: Mapping[str, Tensor]
) -> None:
    writer.add_image(f"scene {name}/capture", codes[0])
    _show(writer, f"scene {name}/truth", tone_map(truth))
    for method, estimate in results.items():
        _show(writer, f"scene {name}/{method}", tone_map(estimate, like=truth))
        _show(writer, f"scene {name}/{method}_error", error_map(estimate, truth))
        _show(writer, f"scene {name}/{method}_ssim", ssim_map(estimate, truth))


def show_scores(table: Table, settings: Mapping[str, Mapping[str, str]], folder: Path) -> None:
    """Write the summary, and each method's scores with its `settings` as hyperparameters."""
    for method, mean in table.means.items():
        means = {f"mean/{name}": value for name, value in mean.items() if name != "method"}
        with SummaryWriter(folder / run_of(method)) as writer:
            writer.add_hparams({"method": method, **settings[method]}, means, run_name=".")
    with SummaryWriter(folder / PICTURES) as writer:
        writer.add_text("results", str(table))
        _show(writer, "at a glance/1 PU21-PSNR", _ranking(table, "pu21_psnr"))
        _show(writer, "at a glance/2 scenes", _scene_grid(table))
        _show(writer, "at a glance/3 PU21-SSIM", _ranking(table, "pu21_ssim"))
        for metric in _FORMATS:
            scores = _by_scene(table, metric)
            rows = [{"scene": scene, **own} for scene, own in scores.items()]
            _show(
                writer,
                f"by_scene/{metric}",
                bar_chart(rows, "scene", [*table.means], TITLES[metric]),
            )


def verdict(table: Table, metric: str = "pu21_psnr") -> str:
    """Say which method is best, by how much, and on how many scenes."""
    (best, score), *others = _ranked(table, metric).items()
    if not others:
        return f"{best} scores {_FORMATS[metric].format(score)}"
    scenes = _by_scene(table, metric).values()
    wins = sum(scores[best] >= max(scores.values()) for scores in scenes)
    lead = _FORMATS[metric].format(score - others[0][1])
    noun = "scene" if len(scenes) == 1 else "scenes"
    return f"{best} leads by {lead}, and is best on {wins} of {len(scenes)} {noun}"


def _show(writer: SummaryWriter, tag: str, picture: Tensor) -> None:
    writer.add_image(tag, SRGB.encode(picture[0]))


def _ranked(table: Table, metric: str) -> dict[str, float]:
    means = sorted(table.means.values(), key=lambda mean: -mean[metric])
    return {mean["method"]: mean[metric] for mean in means}


def _by_scene(table: Table, metric: str) -> dict[str, dict[str, float]]:
    scenes: dict[str, dict[str, float]] = defaultdict(dict)
    for row in table:
        scenes[row["scene"]][row["method"]] = row[metric]
    return scenes


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 6]}…{name[-5:]}"


def _ranking(table: Table, metric: str) -> Tensor:
    means, figure = _ranked(table, metric), new_figure(*_CARD)
    axes = figure.add_subplot(xticks=[], frame_on=False)
    axes.set_xlabel(f"mean {TITLES[metric]}", size=_FONT)
    colours = ["tab:orange"] + ["silver"] * (len(means) - 1)
    bars = axes.barh(range(len(means)), [*means.values()], color=colours)
    axes.bar_label(
        bars, [_FORMATS[metric].format(mean) for mean in means.values()], padding=3, size=_FONT
    )
    axes.set_yticks(range(len(means)), [*map(_short, means)], parse_math=False, size=_FONT)
    axes.margins(x=0.35)
    axes.invert_yaxis()
    figure.suptitle(
        verdict(table, metric).replace(", and", ",\nand"), size=_FONT + 1, parse_math=False
    )
    return render(figure)


def _scene_grid(table: Table) -> Tensor:
    """Draw the best method's score on each scene, and how far from it the others are."""
    methods, scenes = [*_ranked(table, "pu21_psnr")], _by_scene(table, "pu21_psnr")
    scores = np.array([[own[method] for method in methods] for own in scenes.values()])
    gaps = scores - scores[:, :1]
    order = np.argsort(gaps[:, 1:].max(1, initial=-np.inf), kind="stable")
    title = "PU21-PSNR, and the others' difference"
    if len(order) > _SCENES_ON_A_CARD:
        order = np.r_[order[: _SCENES_ON_A_CARD // 2], order[-_SCENES_ON_A_CARD // 2 :]]
        title = "PU21-PSNR at the most and least lead"
    figure, reach = new_figure(*_CARD), 2 * max(1, np.abs(gaps).max())
    axes = figure.add_subplot(frame_on=False)
    axes.imshow(gaps[order], cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    for (row, column), gap in np.ndenumerate(gaps[order]):
        text = f"{gap:+.1f}".replace("-", "−") if column else f"{scores[order[row], 0]:.1f}"
        axes.text(column, row, text, ha="center", va="center", size=_FONT)
    names = [*scenes]
    axes.set_yticks(
        range(len(order)), [_short(names[n]) for n in order], parse_math=False, size=_FONT
    )
    tilt = 30 * (len(methods) > 3)
    axes.set_xticks(
        range(len(methods)), [*map(_short, methods)], parse_math=False, size=_FONT, rotation=tilt
    )
    figure.suptitle(title, size=_FONT + 1)
    return render(figure)
