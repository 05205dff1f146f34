"""The worker's side of its runners. Nothing here runs agent code, and each module calls only those after it.

`supervisor` sees one turn through; `limits` stops it; `pool` hands out runners; `monitor` checks them all on one
thread; `handles` stands for the template and runner processes; `channel` is a socket to a runner.
"""
