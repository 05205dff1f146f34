"""The platform's side of `molecule-runtime`: an external agent whose turns store their steps here, as a worker's do.

Work is handed over as to any external agent. The process then takes the turn, and its number fences every write.
"""
