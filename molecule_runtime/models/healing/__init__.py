"""Keeps a conversation going when a model's server refuses it.

What a refusal means is found by trial, not from its wording. The remedies come in the order of what they lose: messages
in strict turns, no earlier thinking, no refused tool, image or text, and last a summary.
"""

from molecule_runtime.models.healing.healer import Healer

__all__ = ["Healer"]
