"""Holds what a model is sent, in no provider's form: the conversation, its images and the options."""
