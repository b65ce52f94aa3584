"""The differential test: the same socket calls on two stacks, compared after each."""
