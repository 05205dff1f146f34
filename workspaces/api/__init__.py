"""The HTTP API of workspaces (`routes`), the WebSocket of events, and what every app's routes are built on (`base`)."""
