"""Finding, following and measuring animals."""
