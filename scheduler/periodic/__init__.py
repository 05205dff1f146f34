"""What beat runs: the tick, each second, with its prompts and the session ceiling; and pruning."""
