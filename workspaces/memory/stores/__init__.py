"""The two places where memories can be kept: `postgres`, searched by `fulltext` and `vectors`, and `plugin`."""
