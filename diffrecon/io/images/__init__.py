"""Images in other programs' formats."""
