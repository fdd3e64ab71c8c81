"""Results for people and programs without this package."""
