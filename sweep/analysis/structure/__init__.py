"""A model's equations as the analyses need them: what takes part, and how it depends on time."""
