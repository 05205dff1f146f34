"""Where each workspace stands in the tree, its status, and the events and Django signals that tell of changes."""
