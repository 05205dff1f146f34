"""Runs agent code in processes that can be killed.

    worker (supervisor, pool) ─ starts ─▶ template, one a runtime ─ forks ─▶ runner (serving), one a workspace or turn

A supervisor talks to its turn over a *channel*. Each runner also has a *lifeline* between worker and template: when
the worker closes it or dies, the template kills the runner with all its descendants, and says on it how it ended.
"""
