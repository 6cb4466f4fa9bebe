"""The compiled loops. They have a folder of their own, so that only a change to them triggers a new compilation."""
