"""How well a classifier predicts samples that it never saw, alone or beside others."""
