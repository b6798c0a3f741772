"""§5: does it matter which images the filters are learned from?"""

from pathlib import Path

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.evaluation.tables import means_by
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import make_folder
from csc_hdr.io.images import write_image
from csc_hdr.io.weights import save_filters
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.learning.filters import filter_grid
from csc_hdr.learning.images import NormalisedCrops, bundled_photographs
from studies.filter_learning import learn_briefly
from studies.study import Rows, Study


def run(study: Study) -> tuple[Rows, Tensor]:
    folder = make_folder(study.output / study.name)
    sets = {
        "photographs": bundled_photographs(),
        "second set": find_files([study.training_data])
        if study.training_data
        else _drawn_scenes(folder),
        "random filters": [],
    }
    rows, pictures = [], {}
    for label, paths in sets.items():
        count, steps = (16, 3) if study.quick else (100, 300)
        bank = (
            learn_briefly(NormalisedCrops(paths, 4, 54), count, steps)
            if paths
            else FilterBank.random(count)
        )
        file = folder / f"{label.replace(' ', '_')}.pt"
        save_filters(file, bank)
        pictures[label] = filter_grid(bank.weight)
        for _, scene in study.scenes():
            for method in study.methods:
                rows.append(
                    {
                        "training_set": label,
                        "method": method,
                        **study.trial(method, CodedCamera(), scene, filters=file)[1],
                    }
                )
    return means_by(rows, "training_set", "method"), panels(pictures, width=480)


def _drawn_scenes(folder: Path) -> list[Path]:
    paths = [folder / f"drawn_{seed}.exr" for seed in (1, 2)]
    for seed, path in enumerate(paths, 1):
        write_image(path, demo_scene(seed=seed))
    return paths
