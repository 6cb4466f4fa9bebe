"""What a Python program has passed in, by the reference that stands for it in the settings."""

PASSED: dict[str, object] = {}
