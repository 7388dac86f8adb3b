"""Methods that visit rays or views in turn."""
