"""Reads what a model's server sends back, for every runtime: its errors, and why a reply stopped."""
