"""One module per file format, each between a path and a (H, W) or (H, W, C) array."""
