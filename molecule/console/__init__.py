"""The operator's console: its pages in `admin`, and beside it the code that prepares what they show."""
