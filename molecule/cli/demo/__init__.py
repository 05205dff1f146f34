"""`molecule up --demo`: the team in examples/shop, a model for it, and a crash to watch it survive."""
