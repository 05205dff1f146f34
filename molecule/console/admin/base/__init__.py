"""What all pages of the console are built on: the site, its sidebar, and the base classes of lists and actions."""
