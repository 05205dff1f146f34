"""Refusals of domain functions. The API, the admin and agents' tools all show their message as it is."""


class Refused(Exception):
    status_code = 400


class Unauthenticated(Refused):
    status_code = 401


class Forbidden(Refused):
    status_code = 403


class NotFound(Refused):
    status_code = 404


class Conflict(Refused):
    status_code = 409


class Gone(Refused):
    status_code = 410


class TooLarge(Refused):
    status_code = 413


class TooMany(Refused):
    status_code = 429
