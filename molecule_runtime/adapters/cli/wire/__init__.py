"""As much of each protocol as the gateway needs: to write the earlier conversation, and to read a reply that passes.

The model library does not fit here. A program's requests and the server's events must go through as they are, with
tools and fields that only those two know.
"""
