"""What users type, and its translation into a `Problem`."""
