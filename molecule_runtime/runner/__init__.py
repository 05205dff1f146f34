"""Runs agent code in processes that can be killed.

    worker (`supervision`) ─ starts ─▶ `template`, one a runtime ─ forks ─▶ runner (`serving`), one a workspace or turn

What agent code, and so a tool, can reach: its workspace's secrets and `WORKSPACE_ID` in the environment, a temporary
`HOME`, and of the worker's variables only `PATH` and those in `supervision.handles.INHERITED`. It has no database
connection, and asks for the operations of `remote` instead. It runs as the worker's user, confined by `isolation`.

A supervisor talks to its turn over a *channel*, and may block on its host. The pool's *monitor* never blocks, and
enforces the limits of every turn. A runner is handed its channels over its *control* socket, and says there that it has
started or is wedged. Each runner also has a *lifeline* between worker and template: when the worker closes it or dies,
the template kills the runner with all its descendants, and says on it how it ended.
"""
