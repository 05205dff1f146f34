"""Attachments and artifacts. The model is given their ids, never their bytes."""
