"""The pages of delegations, and of the schedules, approvals and files that go with them."""
