"""A workspace's store: `items` reads and writes it, `filters` matches values, and `vectors` ranks them."""
