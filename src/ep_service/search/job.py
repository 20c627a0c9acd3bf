"""Run the blocks of one job."""

from collections.abc import Callable, Iterable

from ep_service.kernels.backend import Backend
from ep_service.motion import Model
from ep_service.plan.blocks import Block
from ep_service.plan.segments import BinRange, Segmentation
from ep_service.search.ffa import ffa_block
from ep_service.search.fold import FoldState
from ep_service.search.passes import block_ranges, prune_block
from ep_service.search.survivors import Outcome

# Gives a fold state that holds at least these bins.
StateReader = Callable[[Segmentation, list[BinRange]], FoldState]


def search_blocks(backend: Backend, model: Model, blocks: Iterable[Block], read: StateReader) -> Outcome:
    search = ffa_block if model.name == "freq" else prune_block
    return Outcome.join(
        [
            search(backend, model, block, read(block.region.segmentation, block_ranges(model, block)))
            for block in blocks
        ]
    )
