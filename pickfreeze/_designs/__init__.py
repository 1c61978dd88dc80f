"""Which runs to make: points, and the blocks that are mixed from them."""
