"""What made format_2_tiles.tar.xz: a model whose field is solved in tiles, with its answers.

It was run with the first release that wrote such models, and is never run again.
A tiled field's variances are approximate. When the method gets closer, the answers that depend on
them are replaced, but not the model or its estimates.
"""

from store.format_1_terms import archive, rows

from scalespline._terms.field import tile_plan

MODELS = {"tiles": ("z ~ t + field(x, y, resolution=0.05)", {})}

if __name__ == "__main__":
    tile_plan._MOST_DIRECT_NODES, tile_plan._TILE_SIDE = 0, 30
    archive(__file__, MODELS, rows(300, 0), rows(30, 1), rows(8, 2))
