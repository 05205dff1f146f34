"""Deploys versions. `packing` makes one, with no Django; `deploys` sees it checked and puts it live."""
