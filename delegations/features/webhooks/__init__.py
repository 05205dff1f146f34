"""Results and alerts, signed as the Standard Webhooks specification says, and sent from an outbox."""
