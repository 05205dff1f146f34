"""Creates, changes and deletes workspaces, and keeps their configuration, secrets and plugins."""
