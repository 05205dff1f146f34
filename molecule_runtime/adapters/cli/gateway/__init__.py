"""Holds the server between a program and its model, which makes a durable step of each reply and tool call."""
