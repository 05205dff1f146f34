"""Gives an agent whose folder names packages an environment of its own, which lies over the worker's.

In the worker, `providing` finds the environment of a turn in the `store`, or has `building` start the `builder` with
the settings of the worker's `index`. The builder is a guarded process, since a package's setup.py is agent code. It has
`installing` run uv, which `worker_packages` tells what there is already. Old `pins` give way to a framework.
"""
