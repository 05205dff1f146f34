"""Holds what every model call goes through: the `Client` port, the HTTP settings and the retries."""
