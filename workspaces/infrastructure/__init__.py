"""How a process reaches Postgres, Redis, the disk and the network. Nothing here knows what a workspace is."""
