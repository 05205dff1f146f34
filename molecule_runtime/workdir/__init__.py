"""The folder that an agent works in: a copy on this machine of files that are part of the checkpoint.

Only the runner touches the copy. The platform is told of paths and bytes, so no link can lead it anywhere.
"""
