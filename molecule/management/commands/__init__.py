"""`prepare`, which makes a database ready before the platform starts."""
