"""Holds as much of each protocol as the gateway needs: to add to a program's request, and to read the reply.

The model library does not fit here. A program's requests and the server's events must go through as they are, with
tools and fields that only those two know.
"""
