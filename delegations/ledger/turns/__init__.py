"""A turn as the database sees it: its lease, what it is given, what it may write, and what follows its end."""
