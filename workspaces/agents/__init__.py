"""What a running agent has with the platform: its tokens, its registration and heartbeats, its log and inbox."""
