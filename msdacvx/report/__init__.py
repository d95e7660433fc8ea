"""The HTML report, and the tables and figures that go with it."""
