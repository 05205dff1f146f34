"""The operator's console: the Django admin, and the one account of what needs a person."""
