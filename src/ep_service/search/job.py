"""Run the blocks of one job."""

from collections.abc import Callable, Iterable

from ep_service.kernels.backend import Backend
from ep_service.motion import Model
from ep_service.plan.blocks import Block
from ep_service.plan.paper.bank import Bank
from ep_service.plan.segments import BinRange, Segmentation
from ep_service.search.ffa import ffa_block
from ep_service.search.fold import FoldState
from ep_service.search.paper.block import paper_block
from ep_service.search.passes import block_ranges, prune_block
from ep_service.search.survivors import Outcome

# Gives a fold state that holds at least these bins.
StateReader = Callable[[Segmentation, list[BinRange]], FoldState]


def _search_block(backend: Backend, model: Model, block: Block, read: StateReader) -> Outcome:
    search = ffa_block if model.name == "freq" else prune_block
    search = paper_block if isinstance(block.region.duty_class, Bank) else search
    return search(backend, model, block, read(block.region.segmentation, block_ranges(model, block)))


def search_blocks(backend: Backend, model: Model, blocks: Iterable[Block], read: StateReader) -> Outcome:
    in_order = sorted(blocks, key=lambda block: block.region.segmentation.count)  # one fold state at a time
    return Outcome.join([_search_block(backend, model, block, read) for block in in_order])
