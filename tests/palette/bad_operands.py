"""For each kernel, operands that it takes, and changes to them (by place) that it must refuse."""

import torch
import torch.nn.functional as F

from boxconv.palette import kernels
from boxconv.palette.epilogue import Operation, Stage
from boxconv.palette.kernels import Reading, Slide

TABLE, IDS = torch.ones(3, 4), torch.zeros(2, 5, dtype=torch.int32)
WEIGHT, WORDS, READING = torch.ones(6, 4, 1, 5), IDS[None, None], Reading.of(IDS)
SLIDING = Reading(IDS[None], (1, 2, 5), Slide(2, 3, pad=1), Slide(5, 3, pad=1))
TILE, SQUARE = torch.tensor([[0, 0, -1, -1, -1]], dtype=torch.int32), torch.ones(6, 4, 3, 3)
POOLING = Reading(None, (1, 2, 5), Slide(1, 2, 2), Slide(2, 2, 2))
PACKED, PACKED_SQUARE = kernels.pack(WEIGHT, 1), kernels.pack(SQUARE, 1)
PLACES, SOURCES = IDS[0, :2], IDS.flatten()[:6]

OPERANDS = {
    kernels.pack: ((WEIGHT, 1), (0, WEIGHT.half()), (0, WEIGHT[:, :, 0]), (1, 4), (1, -1)),
    kernels.pack_for_tiles: ((SQUARE, (1, 1), 16), (0, SQUARE.half()), (1, (0, 1)), (2, 15)),
    kernels.cover_places: (
        (PLACES, (1, 2, 5), (1, 1)),
        *[(0, places) for places in (PLACES - 1, PLACES + 10, PLACES.long())],
        *[(1, (1, 0, 5)), (2, (0, 1)), (2, (1, 2**40))],
    ),
    kernels.move_ids: (
        ((IDS, (1, 2, 5), 1), (1, 1), SOURCES, (1, 2, 3), PLACES),
        *[(0, (grid, (1, 2, 5), 1)) for grid in (IDS + 1, IDS - 1, IDS[:1])],
        *[(1, (0, 1)), (1, (2**16, 2**16)), (2, SOURCES[:5]), (3, (1, 3, 3))],
        *[(2, SOURCES.index_fill(0, torch.tensor(i), x)) for i, x in enumerate((-1, 2, -2, 5, -2))],
        *[(4, PLACES + 6), (4, PLACES - 1)],
    ),
    kernels.multiply: (
        (TABLE, READING, PACKED, 6, 1, ()),
        *[(1, Reading.of(ids)) for ids in (IDS + 3, IDS - 2, IDS.long(), IDS[:, :4])],
        *[(1, READING._replace(places=places)) for places in (IDS[0] + 2, IDS[0] - 1)],
        *[(1, READING._replace(**own)) for own in ({"grid": None}, {"shape": (1, 3, 5)})],
        *[(2, PACKED.double()), (2, PACKED[1:]), (3, 99), (4, 2), (4, 0)],
        *[(5, [Stage(code, bytes(size))]) for code, size in ((1, 20), (3, 24), (5, 4), (12, 0))],
        *[(5, [Stage(Operation.ADD, b"", rows)]) for rows in (None, (TABLE[:2], None))],
        *[(5, [Stage(Operation.ADD, b"", (SQUARE[:, 0, 0].T, x))]) for x in (None, IDS[:, 0] + 3)],
    ),
    kernels.multiply_tiles: (
        (TABLE, SLIDING, TILE, kernels.pack_for_tiles(SQUARE, (1, 1), 16), (1, 6), ()),
        *[(1, SLIDING._replace(**own)) for own in ({"y": Slide(2, 3, 3)}, {"places": IDS[0]})],
        *[(2, tile) for tile in (TILE + 1, TILE - 1, TILE[:, :4], F.pad(TILE, (1, -1), value=10))],
        *[(3, PACKED_SQUARE), (4, (1, 99))],
    ),
    kernels.multiply_and_pool: (
        (TABLE, SLIDING, PACKED_SQUARE, 6, (), POOLING, ()),
        *[(1, SLIDING._replace(**own)) for own in ({"grid": IDS[None] + 3}, {"places": IDS[0]})],
        *[
            (2, PACKED),
            (5, POOLING._replace(x=Slide(2, 0))),
            (5, POOLING._replace(shape=(2, 2, 5))),
        ],
        *[(place, [Stage(Operation.SHIFT, bytes(20))]) for place in (4, 6)],
        (4, [kernels.placing(TABLE, IDS.flatten())]),
    ),
    kernels.multiply_gradient: (
        (TABLE, IDS, WEIGHT[:, :, 0], 1, torch.ones(2, 6), (True, True)),
        *[(1, IDS + 3), (4, torch.ones(2, 5))],
    ),
    kernels.cover: ((IDS, (1, 2, 5), 1, (1, 1)), (0, IDS + 1), (0, None), (3, (0, 1))),
    kernels.refine: ((IDS, 1, IDS), (0, IDS + 1), (0, IDS - 1), (2, IDS[:1])),
    kernels.fold_norm: ((*TABLE, None, 0.1), (1, TABLE), (2, TABLE[0].double()), (3, TABLE)),
    kernels.sum_windows: ((TABLE, READING, None), (0, TABLE.half()), (2, TABLE)),
    kernels.max_windows: ((TABLE, READING, None), (2, IDS.long())),
    kernels.join: (
        ([(TABLE, IDS)], 10),
        *[(0, [(TABLE, ids)]) for ids in (None, IDS - 1, IDS + 3, IDS[0])],
        (0, [(TABLE, IDS), (TABLE.double(), IDS)]),
    ),
    kernels.blend: (
        ((TABLE, IDS), ((1, 2, 5), (1, 3, 3)), (1, 1), False, ()),
        *[(0, (TABLE, IDS - 1)), (0, (TABLE, None)), (1, ((1, 2, 5), (2, 3, 3)))],
    ),
    kernels.sum_positions: (((TABLE, IDS), (1, 2, 5), None), (0, (TABLE, IDS + 3)), (2, TABLE)),
    kernels.collect: (
        (SQUARE, PLACES),
        *[(0, SQUARE.half()), (1, PLACES - 1), (1, PLACES + 54), (1, PLACES.long())],
    ),
    kernels.expand: (
        (TABLE, IDS[None], torch.empty(1, 4, 2, 5)),
        *[(1, IDS[None] - 1), (2, torch.empty(1, 4, 2, 4))],
    ),
    kernels.sum_by_id: ((torch.ones(10, 4), IDS.flatten(), 3), (1, IDS.flatten() + 3)),
    kernels.sum_by_window: (
        (TABLE[:2], IDS, 1, None),
        (0, TABLE),
        (1, IDS + 1),
        (1, IDS - 2),
        (3, TABLE),
    ),
    kernels.number: (
        (WORDS, Slide(2), Slide(5, 2**11), 9),
        *[(1, Slide(2, 0)), (2, Slide(5, pad=-1)), (1, Slide(2, 2**20))],
    ),
    kernels.probe: ((WORDS, 3, (1, 1)), (2, (0, 1))),
}
