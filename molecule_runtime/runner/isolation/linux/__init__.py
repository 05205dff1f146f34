"""The means of Linux. Each acts on the calling process, which must have one thread, and on all that it starts."""
