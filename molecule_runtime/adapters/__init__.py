"""Holds an adapter for each runtime. `base` is the interface that they implement, and `registry` finds them."""
