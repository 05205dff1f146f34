"""Work that comes by the clock: schedules and their fires, idle prompts, the session ceiling, and pruning.

`schedules` is what people and agents can ask for. `periodic` is what beat runs, and `firing` turns a due time into a
delegation.
"""
