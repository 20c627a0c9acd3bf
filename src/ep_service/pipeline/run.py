"""A whole search, step by step."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from ep_service.errors import InputError
from ep_service.formats import find_beams
from ep_service.formats.par import read_par
from ep_service.pipeline.cluster import open_client
from ep_service.pipeline.directory import claim
from ep_service.pipeline.events import Observer
from ep_service.pipeline.gpus import describe_devices, local_gpus
from ep_service.pipeline.graph import Graph, clean_beams, most_trials
from ep_service.pipeline.outline import calibrate_all, caveats, outline_beam
from ep_service.pipeline.results import Results, gather_results
from ep_service.plan.estimate import Estimate, describe_estimate, estimate
from ep_service.settings import Settings

NOTABLE_OVERLOAD = 0.01  # of the seeds; any pulsar crowds the few seeds around it


def check_disk(out: Path, cost: Estimate) -> None:
    if cost.disk_bytes > (free := shutil.disk_usage(out).free):
        raise InputError(
            f"{out}: the search needs {cost.disk_bytes / 1e9:.3g} GB of disk, and {free / 1e9:.3g} are free; "
            "choose another --out, or lower --workers, --memory or --f-max."
        )


def run_search(inputs: Sequence[str | Path], out: Path, settings: Settings, observer: Observer) -> Results:
    """Search the inputs into a directory, or resume the same search there."""
    beams = find_beams(inputs, settings)
    outlines = [outline_beam(beam, settings) for beam in beams]
    known = [read_par(path) for path in settings.known_files]
    local_gpus(settings)  # refuses --device cuda before anything is written

    with claim(out, beams, settings) as store, open_client(settings) as client:
        observer.note(f"device: {describe_devices(client, settings.device)}")
        calibrations = calibrate_all(client, (outline.space for outline in outlines), observer)
        plans = [outline.space.plan(calibrations) for outline in outlines]
        largest_batch = max(len(batch) for outline in outlines for batch in outline.batches)
        cost = estimate(plans, most_trials(client) - 1 + largest_batch)
        observer.note(describe_estimate(cost))
        check_disk(out, cost)
        for outline, plan in zip(outlines, plans, strict=True):
            for caveat in caveats(outline, plan):
                observer.warn(f"{outline.beam.name}: {caveat}")

        clean_beams(client, store, beams, settings)
        Graph(client, store, known, observer).run(list(zip(outlines, plans, strict=True)))
        results = gather_results(store, [beam.name for beam in beams], settings)
        results.write(out)
    for name, beam in results.run["beams"].items():
        if beam.get("overloaded_share", 0) > NOTABLE_OVERLOAD:
            observer.warn(
                f"{name}: the survivor cap cut {beam['overloads']} branches short, so faint pulsars may be "
                "lost; zap the interference, or raise --survivor-cap"
            )
    return results
