"""`reencrypt_secrets`, for a change of key."""
