"""What users write, and the checks on what they pass."""
