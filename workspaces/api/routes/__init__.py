"""The views of this app, one module for each resource."""
