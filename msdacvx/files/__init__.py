"""Reading tables, and saving, loading and rechecking models."""
