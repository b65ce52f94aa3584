"""Other projects' test suites, run in a node of the lab."""
